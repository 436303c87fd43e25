"""The grammar of formulas, their errors, and that nothing in one is ever run."""

import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from trials import BY_ARM, trial

import mvfa
from mvfa import io
from mvfa.labels.formula import FormulaError, parse
from mvfa.results import stored_fit


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("~ a * b", ["a", "b", "a:b"]),
        ("~(a+b)*c + c:a + a:a", ["a", "b", "c", "a:c", "b:c"]),
        ("~ a + b:c * d", ["a", "b:c", "d", "b:c:d"]),
        ("~ (1|who) + s(t, k=5, by=arm) + s(t) + s", ["s", "s(t)", "s(t, by=arm)", "(1 | who)"]),
        ("~ `body mass`:größe + s(x.1,y)", ["`body mass`:größe", "s(x.1, y)"]),
        ("~ 1", []),
    ],
)
def test_terms(text, names):
    assert [term.name for term in parse(text).terms] == names


@pytest.mark.parametrize(
    ("text", "culprit", "words"),
    [
        ("~ arm + s(weeks)", "weeks", "Did you mean 'week'?"),
        ("~ ARM", "ARM", "Did you mean 'arm'?"),
        ("~ zzz", "zzz", "Choose from 'u'"),
        ("a ~ week", "a", "no left side"),
        ("~ week - 1", "-", "cannot be removed"),
        ("~ log(week)", "log", "only function is s()"),
        ("~ s(week) * arm", "*", "s(time, by=group)"),
        ("~ (week | subject)", "|", "(1 | subject)"),
        ("~ (1 | arm/subject)", "/", "nested"),
        ("~ s(week, bs=cr)", "bs", "by= and k="),
        ("~ s(week, k=2)", "2", "from 3 to 2,000"),
        ("~ s(week, idle, u)", "u", "two different ones"),
        ("~ body mass", "mass", "backticks"),
        ("~ s(arm)", "arm", "is a category"),
        ("~ (1 | idle)", "idle", "No two samples"),
        ("~ s(a)", "a", "several columns"),
        ("~ subject + (1 | subject)", "subject", "only follow by="),
        ("~ week +", "", "the formula ends"),
    ],
)
def test_a_mistake_is_pointed_at(text, culprit, words):
    with pytest.raises(FormulaError, match=re.escape(words)) as caught:
        trial().sifa.fit(text)
    *_, shown, pointer = str(caught.value).splitlines()
    assert shown[pointer.index("^") : len(pointer)] == culprit


@pytest.mark.parametrize(
    "text",
    ["~" + "(" * 5000, "~" + "*".join(f"x{i}" for i in range(40)), "~" + "a+" * 20_000 + "a"],
    ids=["deep", "crossed", "long"],
)
def test_a_huge_formula_is_refused(text):
    with pytest.raises(FormulaError, match=r"deep|terms|characters"):
        parse(text)


def test_a_name_with_a_tilde_is_still_a_name():
    ds = trial().rename(week="~week")
    assert ds.sifa.fit("~week", ranks=(1, 0, 0), estimation="bayes").options["covariates"] == [
        "~week"
    ]


def hostile_texts(mark):
    code = f"open({str(mark)!r}, 'w')"
    patterns = "~ {}", "~ s({})", "~ s(week, k={})", "~ (1 | {})", "~ `{}`", "~ {{{}}}", "~ I({})"
    return [pattern.format(code) for pattern in patterns]


def test_a_hostile_string_is_not_run(tmp_path):
    ds = trial()
    for text in hostile_texts(tmp_path / "mark"):
        with pytest.raises(FormulaError):
            ds.sifa.fit(text)
    assert not list(tmp_path.iterdir())


def test_a_hostile_archive_is_not_run(tmp_path):
    ds = trial()
    fit = ds.sifa.fit(BY_ARM, ranks=(1, 0, 0))
    packed = stored_fit.pack(fit._model, fit._training, None)
    path = tmp_path / "fit.nc"
    text = hostile_texts(tmp_path / "mark")[0]

    def reopened(**changes):
        io.write(replace(packed, metadata={**packed.metadata, **changes}), path, overwrite=True)
        return mvfa.open_result(path)

    opened = reopened(options=fit.options | {"formula": text + "<script>"})
    np.testing.assert_array_equal(opened.predict(ds)["a"], fit.predict(ds)["a"])
    assert "<script>" not in opened._repr_html_()
    with pytest.raises(ValueError, match="In the formula"):
        opened.reproducibility(ds, 2)
    function = packed.metadata["function"]
    with pytest.raises(ValueError, match="kind of term"):
        reopened(function=function | {"terms": [x | {"kind": text} for x in function["terms"]]})
    with pytest.raises(ValueError, match="do not match"):
        reopened(function=function | {"random": [function["random"][0] | {"width": sys.maxsize}]})
    assert list(tmp_path.iterdir()) == [path]
