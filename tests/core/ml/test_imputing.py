"""The start that is refined with imputed gaps."""

from dataclasses import replace

import numpy as np
import pytest
from toy import RANKS, assert_same_fit, toy, with_gaps

import mvfa  # noqa: F401
from mvfa.core.ml import imputing


def approximation(run, at):
    """The observed entries' quadratic form, and the log-determinant of an average sample."""
    views, layout = run.problem.data.views, run.problem.layout
    identity = np.eye(layout.n_factors)
    loadings = np.vstack(
        [w @ identity[own] for w, own in zip(at.loadings, layout.of_view, strict=True)]
    )
    noise = np.repeat(at.noise, [view.width for view in views])
    residuals = np.hstack([view.values for view in views]) - np.concatenate(at.offsets)
    marginal, total = loadings @ at.covariance @ loadings.T + np.diag(noise), 0.0
    masks = np.hstack([view.mask for view in views]) > 0
    for row, seen in zip(residuals - at.means @ loadings.T, masks, strict=True):
        total += row[seen] @ np.linalg.solve(marginal[np.ix_(seen, seen)], row[seen])
        total += np.log(2 * np.pi * noise[seen]).sum()
        precision = (loadings.T * np.where(live(views, seen), 1 / noise, 0)) @ loadings
        total += np.linalg.slogdet(identity + run.share * precision @ at.covariance)[1]
    return -total / 2


def live(views, seen):
    """The features of the views that a sample has."""
    widths = [view.width for view in views]
    return np.repeat([own.any() for own in np.split(seen, np.cumsum(widths)[:-1])], widths)


@pytest.fixture
def runs(monkeypatch):
    made, run = [], imputing.ImputingAscent.run
    monkeypatch.setattr(imputing, "LEAST_FACTORS", 1)
    monkeypatch.setattr(
        imputing.ImputingAscent,
        "run",
        lambda self, *limits: made.append(self) or run(self, *limits),
    )
    return made


@pytest.mark.parametrize("absent", [0, 0.2])
def test_imputing_maximises_the_stated_approximation(runs, absent):
    with_gaps(toy(60, (20, 15)), absent, 0.2).sifa.fit("x", ranks=RANKS, n_starts=1)
    (run,) = runs
    assert run.share == pytest.approx(0.8, abs=0.02)
    at = run.run(1e-10, 1000).point.parameters
    top = approximation(run, at)
    assert run.log_likelihood == pytest.approx(top, abs=1e-6)
    for step in (0.998, 1.002):
        assert approximation(run, replace(at, noise=step * at.noise)) < top
        assert approximation(run, replace(at, covariance=step * at.covariance)) < top
        assert (
            approximation(run, replace(at, loadings=(step * at.loadings[0], at.loadings[1]))) < top
        )


def test_the_gradient_covers_the_imputed_values(runs):
    with_gaps(toy(60, (20, 15)), 0, 0.2).sifa.fit("x", ranks=RANKS, n_starts=1)
    (run,) = runs
    position = run.point.position.copy()
    step = np.zeros_like(position)
    step[: run.n_imputed] = np.random.default_rng(0).standard_normal(run.n_imputed)
    low, here, high = (
        run._evaluate(run._parameters(position + t * step)) for t in (0.09, 0.1, 0.11)
    )
    slope = (high.log_likelihood - low.log_likelihood) / 0.02
    assert here.gradient @ step[: len(here.gradient)] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("conditions", ["general", "orthogonal"])
def test_the_exact_steps_start_near_the_same_maximum(runs, monkeypatch, conditions):
    ds = with_gaps(toy(60, (20, 15)), 0.1, 0.2)
    options = {"ranks": RANKS, "n_starts": 1, "conditions": conditions}
    fit = ds.sifa.fit("x", **options)
    monkeypatch.setattr(imputing, "MOST_GAPS", 100)
    plain = ds.sifa.fit("x", **options)
    assert len(runs) == 1
    assert_same_fit(fit, plain)
    assert plain.history[0] + 50 < fit.log_likelihood < fit.history[0] + 1


def test_pooled_samples_have_no_gaps_though_their_counts_are_rounded(runs):
    for n in range(300, 310):
        with_gaps(toy(n), absent=0.3).sifa.fit("x", ranks=RANKS, n_starts=1)
    assert not runs
