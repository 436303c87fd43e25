"""What the progress bar is told."""

from toy import toy

from mvfa._progress import Progress
from mvfa.core.bayes import ascent


def test_the_bar_names_each_stage_and_moves_with_every_sweep(monkeypatch):
    shown, evaluate, texts = [], ascent.evaluate, []
    note = Progress.note

    def noting(self, topic, text):
        note(self, topic, text)
        texts.append(self._text())

    def sweeping(*arguments):
        shown.append(texts[-1])
        return evaluate(*arguments)

    monkeypatch.setattr(Progress, "note", noting)
    monkeypatch.setattr(ascent, "evaluate", sweeping)
    toy().sifa.fit(estimation="bayes")
    assert len(set(shown)) == len(shown) > 20
    stages = ["checking view 2", "view 1 of 2 alone", "view 2 of 2 alone", "comparing the views"]
    stages += ["round 1", "refining the factors", "scoring the samples"]
    first = [[stage in text for text in texts].index(True) for stage in stages]
    assert first == sorted(first)
