"""``cross_validate`` against fits and scores that are made by hand."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mixed_views import BLOCKS, LINKED, mixed
from scipy import special, stats
from toy import toy, with_gaps

from mvfa._messages import warn
from mvfa.analyses import cross_validate
from mvfa.datasets import load_nutrimouse

pytestmark = pytest.mark.filterwarnings("error")
DS = with_gaps(mixed(60, (20, 15, 10), likelihood=LINKED), 0.1, 0.02)
OPTIONS = {"ranks": BLOCKS, "likelihood": LINKED, "tol": 1e-4}


def by_hand(name, training, hidden, filled):
    y, known, predicted = DS[name].values, training[name].values, filled[name].values
    null = np.nanmean(known, axis=0) + 0 * predicted
    if name == "a":
        depth = np.nansum(known, axis=1) / np.sum(null * ~np.isnan(known), axis=1).clip(1e-9)
        null *= np.where(depth > 0, depth, np.median(depth[depth > 0]))[:, None]
    loss = {
        "a": lambda mean: stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mean),
        "b": lambda mean: -special.xlogy(y, mean) - special.xlogy(1 - y, 1 - mean),
        "c": lambda mean: (y - mean) ** 2,
    }[name]
    return 1 - loss(predicted)[hidden].sum() / loss(null)[hidden].sum()


@pytest.mark.parametrize("task", ["entries", "views"])
def test_each_fold_is_scored_on_values_that_its_fit_never_saw(task, monkeypatch):
    fit, seen = cross_validate.fit, []

    def spy(training, *arguments, **named):
        seen.append((training, fit(training, *arguments, **named)))
        return seen[-1][1]

    monkeypatch.setattr(cross_validate, "fit", spy)
    warnings.filterwarnings("ignore", "The data give no support")  # A fold has few entries left.
    scores = DS.sifa.cross_validate("x", task=task, n_folds=2, **OPTIONS)
    assert scores.dims == ("fold", "view") and scores["view"].values.tolist() == list("abc")
    hidden = [training.isnull() & DS.notnull() for training, _ in seen]
    for (training, result), masks, found in zip(seen, hidden, scores, strict=True):
        filled = result.impute(training)
        assert result.options["covariates"] == ["x"]
        expected = [by_hand(name, training, masks[name].values, filled) for name in "abc"]
        np.testing.assert_allclose(found, expected, atol=1e-4)
    times = hidden[0].astype(int) + hidden[1]
    if task == "entries":
        assert all((times[name] == DS[name].notnull()).all() for name in "abc")
    else:
        lost = np.array([times[name].values.max(axis=1) for name in "abc"])
        assert np.all(lost.sum(axis=0) == 1) and lost.sum(axis=1).min() > 12


def test_a_view_of_noise_cannot_be_predicted():
    ds = mixed(60, (20, 15), {"a": 1})
    a, b = ds.sifa.cross_validate(n_folds=3).mean("fold")
    assert a > 0.1 and -0.05 < b < 0.01


@pytest.mark.parametrize("options", [{"task": "samples"}, {"n_folds": 1}, {"n_folds": 61}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        DS.sifa.cross_validate(**options)


def test_calls_that_overlap_in_threads_leave_later_warnings_alone(monkeypatch):
    """The call that starts first ends first, so each would restore the other's filters."""
    inside = {seed: threading.Event() for seed in (1, 2)}
    go_on = {seed: threading.Event() for seed in (1, 2)}
    fit = cross_validate.fit

    def held_up(ds, covariates, ranks, options, **more):
        inside[options.random_state].set()
        go_on[options.random_state].wait()
        return fit(ds, covariates, ranks, options, **more)

    monkeypatch.setattr(cross_validate, "fit", held_up)
    options = {"ranks": (1, 0, 0), "n_folds": 2, "n_starts": 1}
    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("always")
        calls = {}
        for seed in inside:
            calls[seed] = pool.submit(toy().sifa.cross_validate, random_state=seed, **options)
            calls[seed].add_done_callback(lambda _, seed=seed: inside[seed].set())
            inside[seed].wait()
        for seed in inside:
            go_on[seed].set()
            calls[seed].exception()
        warn("A later warning.")
    assert all(call.result().notnull().all() for call in calls.values())
    assert "A later warning." in [str(each.message) for each in shown]


def test_the_folds_keep_the_units_that_explain_a_constant_total():
    ds = load_nutrimouse()
    options = {"ranks": (1, 1, 1), "estimation": "bayes", "task": "views", "n_folds": 2}
    ds.sifa.cross_validate(**options)
    del ds["lipid"].attrs["units"]
    with pytest.warns(UserWarning, match="add up to a constant"):
        ds.sifa.cross_validate(**options)
