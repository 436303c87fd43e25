"""What the progress bar is told."""

from toy import toy

from mvfa._progress import Progress


def test_the_search_says_how_far_it_is(monkeypatch):
    notes = []
    monkeypatch.setattr(Progress, "note", lambda self, topic, text: notes.append(text))
    toy().sifa.fit(estimation="bayes")
    stages = [text.partition(": ")[2] for text in notes if text.startswith("searching")]
    assert stages[1:3] == ["view 1 of 2 alone", "view 2 of 2 alone"] and "round 1" in stages[3]
