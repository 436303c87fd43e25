"""The Bayesian estimator's bound and its steps, against the dense oracle."""

from dataclasses import replace

import bayes_oracle
import numpy as np
import pytest
from mixed_views import LINKED, mixed
from posteriors import estimated
from scipy import special, stats
from toy import with_gaps

import mvfa
from mvfa.core.bayes import ascent
from mvfa.core.bayes.ascent import Ascent
from mvfa.core.bayes.factor_prior import RidgeDesign, fit_prior
from mvfa.core.bayes.mixture import Mixture, false_sign_rates, shrink
from mvfa.core.bayes.state import Factors

pytestmark = pytest.mark.filterwarnings("error")
PARTLY = {"joint": 1, ("a", "c"): 1, "b": 1}


def dense_bound(ds, problem, state):
    # The estimator takes the features of a view in the order of their labels.
    views = [view.sortby(view.dims[1]).values for view in ds.data_vars.values()]
    return bayes_oracle.bound(views, problem, state)


def small(likelihood=None):
    ds = mixed(50, (10, 9, 8), PARTLY, likelihood)
    return ds.assign(c=ds["c"] * 40)


@pytest.mark.parametrize(
    ("absent", "scattered", "covariates"),
    [
        (0, 0, None),
        (0.4, 0, "x"),
        (0, 0.05, "x"),
        (0.2, 0.35, ["x", "site"]),
    ],
)
def test_the_bound_is_the_textbook_one(absent, scattered, covariates):
    ds = with_gaps(small(), absent, scattered)
    fit, estimate = estimated(ds, covariates, PARTLY)
    expected = dense_bound(ds, estimate.problem, estimate.state)
    assert float(fit.history[-1]) == pytest.approx(expected, abs=2e-3)
    assert len(fit.history) > 2 and np.all(np.diff(fit.history) >= 0)


@pytest.mark.parametrize(("absent", "scattered"), [(0, 0), (0.3, 0), (0.1, 0.1)])
def test_noisy_samples_have_their_weight_in_the_bound(absent, scattered):
    ds = mixed(50, (30, 9, 8), PARTLY).assign_coords(a_id=np.arange(30))
    ds["a"][:6] += np.random.default_rng(0).normal(0, 3, (6, 30))
    ds = with_gaps(ds, absent, scattered)
    fit, estimate = estimated(ds, "x", PARTLY)
    assert estimate.problem.views[0].entries.root_weight.min() < 0.4
    for view, sample, feature in fit.gross_entries[["view", "sample", "feature"]].values:
        ds[view].loc[sample, feature] = np.nan
    expected = dense_bound(ds, estimate.problem, estimate.state)
    assert float(fit.history[-1]) == pytest.approx(expected, abs=2e-3)


def test_the_bound_is_in_the_units_of_the_data_whatever_the_scaling():
    ds = small()
    plain, scaled = (estimated(ds, "x", PARTLY, scale=scale)[0] for scale in (None, "view"))
    # Only the flat prior of each mean, whose height is arbitrary, stays in the scaled units.
    heights = sum(np.log(scales).sum() for scales in scaled.scales.values())
    assert float(scaled.history[-1] + heights) == pytest.approx(float(plain.history[-1]), abs=0.01)


def test_under_a_link_the_bound_is_just_below_the_one_by_quadrature():
    ds = with_gaps(small(LINKED), 0.1, 0.1)
    fit, estimate = estimated(ds, "x", PARTLY, likelihood=LINKED)
    gap = dense_bound(ds, estimate.problem, estimate.state) - float(fit.history[-1])
    assert 0 < gap < 3, gap  # Of some thousands.
    # The result's intercepts suit the means of the factors and the loadings, taken as known.
    state = estimate.state
    signal = state.factors.mean[:, state.structure.own[1]] @ state.loadings[1].mean
    residuals = ds["b"] - special.expit(signal + fit.means["b"].values)
    assert np.abs(residuals.mean("sample")).max() < 1e-3
    assert np.all(np.diff(fit.history) >= 0)


def test_the_ascent_ends_where_no_parameter_can_raise_the_dense_bound():
    ds = with_gaps(small(), 0.2, 0.1)
    estimate = estimated(ds, "x", PARTLY, robust=False)[1]
    problem = estimate.problem
    state = Ascent(problem, estimate.state).run(1e-4, 300).state
    factors, prior, (first, *rest) = state.factors, state.prior, state.loadings
    top, noise = dense_bound(ds, problem, state), first.dispersion
    assert top == pytest.approx(state.bound, abs=2e-3)
    for by in (0.96, 1.04):
        views = [
            replace(first, mean=first.mean * by),
            replace(first, intercept=first.intercept + by - 1),
            replace(first, dispersion=replace(noise, parameter=noise.parameter * by)),
        ]
        moves = [
            {"factors": replace(factors, mean=factors.mean * by)},
            {"factors": replace(factors, scales=factors.scales * by)},
            {"prior": replace(prior, variance=prior.variance * by)},
            {"prior": replace(prior, coefficients=prior.coefficients * by)},
            *({"loadings": (view, *rest)} for view in views),
        ]
        for number, move in enumerate(moves):
            assert dense_bound(ds, problem, replace(state, **move)) < top, (by, number)


def test_a_loading_has_the_posterior_that_quadrature_gives():
    grid, weights = np.array([0, 0.04, 0.25, 1.0]), np.array([0.5, 0.1, 0.3, 0.1])
    observed, precision = np.array([-2.5, -0.3, 0.02, 0.6]), np.array([40.0, 25.0, 3.0, 12.0])
    mixture, score = Mixture(grid, weights[None], np.zeros(1, bool)), (precision * observed)[None]
    found = shrink(mixture, np.zeros((1, 4)), score, precision[None])

    v, step = np.linspace(-6, 6, 24_000, retstep=True)
    prior = weights[1:] @ stats.norm.pdf(v, 0, np.sqrt(grid[1:, None])) * step
    v, prior = np.append(v, 0), np.append(prior, weights[0])
    log_likelihood = stats.norm.logpdf(observed[:, None], v, precision[:, None] ** -0.5)
    marginal = np.exp(log_likelihood) @ prior
    posterior = np.exp(log_likelihood) * prior / marginal[:, None]
    mean = posterior @ v
    expected = [
        (found.mean, mean),
        (found.variance, posterior @ v**2 - mean**2),
        (found.divergence[None], np.sum(posterior * log_likelihood, axis=1) - np.log(marginal)),
        (found.log_bayes_factors, np.sum(np.log(marginal) - log_likelihood[:, -1])),
        (
            false_sign_rates(mixture, precision[None], score),
            np.sum(posterior * (np.outer(mean, v) <= 0), axis=1),
        ),
    ]
    for actual, desired in expected:
        np.testing.assert_allclose(actual[0], desired, rtol=1e-4, atol=1e-7)


def test_the_prior_of_a_factor_is_a_ridge_of_the_highest_evidence():
    generator, n = np.random.default_rng(0), 60
    x = generator.standard_normal((n, 5)) @ (np.eye(5) + 0.3)
    design = RidgeDesign(x - x.mean(axis=0), np.array([0, 1, 1, 1, 2]))
    scores = design.matrix @ [1.0, 0.3, -0.4, 0.5, 0] + generator.standard_normal(n)
    factors, prior = Factors.at(scores[:, None], np.array([1e-12])), None
    for _ in range(8):
        prior = fit_prior(design, factors, np.array([False]), prior and prior.ratios)

    def kernel(ratios):
        return design.matrix * ratios[design.term] @ design.matrix.T

    def evidence(variance, ratios):
        return stats.multivariate_normal.logpdf(scores, cov=variance * (np.eye(n) + kernel(ratios)))

    variance, ratios = prior.variance[0], prior.ratios[0]
    for by in np.exp(0.1 * np.vstack([np.eye(3), -np.eye(3)])):
        assert evidence(variance * by[0], ratios * [*by[1:], 1]) < evidence(variance, ratios)
    hat = kernel(ratios) @ np.linalg.inv(np.eye(n) + kernel(ratios))
    np.testing.assert_allclose(prior.means(design)[:, 0], hat @ scores, atol=1e-9)
    assert prior.dof.sum() == pytest.approx(np.trace(hat))


def test_the_mixture_weights_climb_to_the_share_of_zeros():
    generator, grid, weights = np.random.default_rng(0), np.array([0, 1.0]), np.full((1, 2), 0.5)
    observed = generator.normal(0, np.where(np.arange(2000) < 200, 1.01, 0.01) ** 0.5)[None]
    mixture, precision = Mixture(grid, weights, np.zeros(1, bool)), np.full((1, 2000), 100.0)
    found = shrink(mixture, 0 * observed, 100 * observed, precision, n_refits=15)
    np.testing.assert_allclose(found.next_weights[0], [0.9, 0.1], atol=0.01)


def test_false_sign_rates_are_those_of_the_fitted_posterior():
    fit, estimate = estimated(small(), None, PARTLY)
    fitted, grid = estimate.state.loadings[0], estimate.problem.views[0].grid[:, None, None]
    observed, error = fitted.mean + fitted.slope / fitted.precision, 1 / fitted.precision
    chance = fitted.weights.T[..., None] * stats.norm.pdf(observed, 0, np.sqrt(grid + error))
    right = stats.norm.cdf(np.abs(observed) * np.sqrt(grid / (grid + error) / error)) * (grid > 0)
    expected = 1 - np.sum(chance * right, axis=0) / chance.sum(axis=0)
    np.testing.assert_allclose(fit.false_sign_rate["a"].T, expected, atol=1e-5)


def test_a_step_that_overshoots_is_not_taken(monkeypatch):
    estimate = estimated(small(), None, PARTLY, tol=1e-2)[1]
    monkeypatch.setattr("mvfa.core.bayes.tuning.FIRST_GAIN", 500.0)
    ascent = Ascent(estimate.problem, estimate.state).run(0, 8)
    assert 2 < len(ascent.history) < ascent.n_iter and np.all(np.diff(ascent.history) >= 0)


def test_failed_steps_are_convergence_only_if_nothing_was_left_to_gain(monkeypatch):
    estimate = estimated(small(), None, PARTLY, tol=1e-9)[1]
    problem, best = estimate.problem, estimate.state
    noise = np.random.default_rng(0).normal(0, 0.5, best.factors.mean.shape)
    shaken = replace(best.factors, mean=best.factors.mean + noise)
    far = ascent.sweep(problem, best.structure, shaken, best.loadings)
    monkeypatch.setattr(ascent, "sweep", lambda *_: replace(far, bound=-np.inf))
    for state, converged in ((best, True), (far, False)):
        assert Ascent(problem, state).run(0.1, 100).converged == converged
        assert Ascent(problem, state).settle(1e-4, 100).converged == converged


def test_the_leading_factors_are_settled_at_the_default_tolerance():
    ds = mvfa.datasets.load_nutrimouse()
    fit, tight = (ds.sifa.fit(["genotype", "diet"], tol=tol) for tol in (1e-6, 1e-9))
    size = len(fit.leading)
    correlations = np.corrcoef(fit.factors.sel(factor=fit.leading).T, tight.factors.T)
    assert np.abs(correlations[:size, size:]).max(axis=1).min() > 0.99


def test_pinned_factors_keep_their_span_and_free_ones_do_not():
    estimate = estimated(small(), None, PARTLY, tol=1e-2)[1]
    problem, start = estimate.problem, estimate.state
    span = np.c_[np.ones(50), start.factors.mean[:, :2]]  # The joint factor, and that of a and c.
    left = {}
    for pinned in (True, False):
        state = Ascent(problem, start, pinned=pinned).run(0, 30).state
        assert state.bound > start.bound
        left[pinned] = np.linalg.lstsq(span, state.factors.mean[:, :2])[1].max()
    assert left[True] < 1e-20 and left[False] > 1e-6


def test_the_best_factors_outlast_a_round_of_pruning_in_which_all_look_useless():
    estimate = estimated(mixed(50, (30,), {"a": 4}), None, {"joint": 4})[1]
    (loadings,) = estimate.state.loadings
    useless = replace(loadings, log_bayes_factors=np.array([-9e3, -1e3, -5e3, -7e3]))
    state = replace(estimate.state, loadings=(useless,))
    assert ascent._useful_support(estimate.problem, state, True).tolist() == [[0, 1, 0, 0]]
