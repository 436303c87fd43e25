"""A shared factor gets all the variance that it explains."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from posteriors import estimated
from scipy import stats

from mvfa.core.bayes.factor_prior import RidgeDesign
from mvfa.core.bayes.fold import Fold, _BlockScores
from mvfa.core.bayes.state import Factors
from mvfa.core.statistics.grouping import Grouping

pytestmark = pytest.mark.filterwarnings("error")


@functools.cache
def programmes():
    """View b follows the shared factor mostly through three sparse programmes of its own."""
    generator = np.random.default_rng(0)
    x = generator.standard_normal(150)
    shared = 0.6 * x[:, None] + 0.8 * generator.standard_normal((150, 1))
    own = 0.55 * shared + 0.83 * generator.standard_normal((150, 3))
    loadings = np.repeat(np.eye(4), [15, 60, 60, 60], axis=1) * generator.uniform(0.7, 1.5, 195)
    a = generator.normal(shared @ generator.normal(size=(1, 100)), generator.uniform(0.5, 2, 100))
    b = generator.normal(np.c_[shared, own] @ loadings, generator.uniform(0.2, 0.7, 195))
    views = {"a": (("sample", "a_id"), a), "b": (("sample", "b_id"), b)}
    ds = xr.Dataset(views, {"x": ("sample", x), "truth": ("sample", shared[:, 0])})
    return ds, *estimated(ds, "x", "auto")


def test_the_shared_share_is_that_of_a_regression_on_the_true_factor():
    ds, fit, _ = programmes()
    b, truth = ds["b"] - ds["b"].mean("sample"), ds["truth"] - ds["truth"].mean()
    expected = float((xr.dot(truth, b) ** 2).sum() / (truth**2).sum() / (b**2).sum())
    assert expected > 0.25
    assert fit.variance_explained().loc["b", "joint"] == pytest.approx(expected, abs=0.03)
    assert np.abs(np.corrcoef(fit.factors.T)[0, 1:]).max() < 0.15  # Unfolded, they are 0.55.
    # The covariate reaches the programmes through the shared factor alone.
    assert abs(fit.covariate_effects()["adjusted_share"].loc["b", "x"]) < 0.02


def test_the_fitted_views_do_not_change_and_new_samples_are_folded_alike():
    ds, fit, estimate = programmes()
    problem, state = estimate.problem, estimate.state
    folded = Fold.of(problem, state, None).applied(problem, state)
    assert np.abs(folded.factors.mean - state.factors.mean).max() > 0.5
    for k, own in enumerate(state.structure.own):
        signals = (x.factors.mean[:, own] @ x.loadings[k].mean for x in (folded, state))
        np.testing.assert_allclose(*signals, atol=1e-10)
    np.testing.assert_allclose(fit.transform(ds), fit.factors, atol=1e-8)


def test_a_bootstrap_is_folded_alike():
    """Unfolded refits would put the joint loadings of the programmes at 0, without any spread."""
    ds, fit, _ = programmes()
    spread = ds.sifa.bootstrap("x", ranks=fit, n_resamples=10).loadings["b"]["std"]
    relative = (spread / abs(fit.loadings["b"])).sel(factor="joint_1")[15:]
    assert 0.06 < relative.median() < 0.25  # The slope is 0.55, with a standard error of 0.07.


def test_the_slopes_are_those_of_generalised_least_squares():
    """A covariate drives both factors strongly, so its effect is hardly shrunk."""
    generator = np.random.default_rng(0)
    x, wide, own = generator.standard_normal((3, 300))
    wide = wide + 2 * x
    scores = np.c_[wide, own + 0.4 * wide + 3 * x]
    design, factors = RidgeDesign(x[:, None], np.zeros(1, int)), Factors.at(scores, np.zeros(2))
    moments = _BlockScores.of(design, factors, np.ones(300, bool))
    slope, variance = moments.regression(np.array([0]), np.array([1]), None)
    predictors = np.c_[wide, x, np.ones(300)]
    expected, (squares,) = np.linalg.lstsq(predictors, scores[:, 1])[:2]
    assert slope.item() == pytest.approx(expected[0], abs=0.01)
    error = squares / 297 * np.linalg.inv(predictors.T @ predictors)[0, 0]
    assert variance.item() == pytest.approx(error, rel=0.03)

    # Five copies of each sample are five times as many, but tell no more.
    rows = np.repeat(np.arange(300), 5)
    copies = RidgeDesign(design.matrix[rows], design.term), Factors.at(scores[rows], np.zeros(2))
    moments = _BlockScores.of(*copies, np.ones(1500, bool))
    variance = moments.regression(np.array([0]), np.array([1]), Grouping.of(rows))[1]
    assert variance.item() == pytest.approx(error, rel=0.25)


def test_false_sign_rates_carry_the_doubt_of_the_coefficient():
    """With the narrow factor's loadings known, a folded one is as uncertain as the coefficient."""
    loadings = programmes()[2].state.loadings[0]
    mean = np.array([[0.0, 0.0, 2.0], [1.0, 0.0, 0.0]])
    loadings = replace(loadings, mean=mean, variance=np.full((2, 3), 1e-12))
    rates, above = 1.0 * (mean == 0), np.array([[0, 1.0], [0, 0]])
    certain = Fold(0.2 * above, 0.01 * above, 0 * above)
    found = certain.false_sign_rates(loadings, np.arange(2), rates)
    np.testing.assert_allclose(found, [[stats.norm.cdf(-2), 1, 0], rates[1]], atol=1e-9)
    doubtful = replace(certain, chance=0.1 * above).false_sign_rates(loadings, np.arange(2), rates)
    assert 0.1 < doubtful[0, 0] < 0.1 + stats.norm.cdf(-2)
