"""Each likelihood against scipy.stats, finite differences and quadrature."""

import numpy as np
import pytest
from bayes_oracle import NODE_WEIGHTS, NODES, log_probability
from scipy import optimize, special, stats

from mvfa.core.bayes.observed_view import View
from mvfa.core.likelihoods import LIKELIHOODS, noise_prior

pytestmark = pytest.mark.filterwarnings("error")
every = pytest.mark.parametrize("kind", ["gaussian", "counts", "binary"])
PARAMETER = np.array([0.05, 0.7, 3.0, 20.0, 500.0, 1.0])
PREDICTOR = np.array([[-6.0, -1.0, 0.3, 2.0, 4.0, 1.0]])
VALUES = {
    "gaussian": np.array([[0.5, -2.0, 0.3, 1.0, 4.2, 9.0]]),
    "counts": np.array([[3.0, 0.0, 1.0, 12.0, 40.0, 1e4]]),
    "binary": np.array([[1.0, 0.0, 1.0, 0.0, 1.0, 1.0]]),
}


def exact(kind, predictor):
    if kind == "gaussian":
        return stats.norm.logpdf(VALUES[kind], predictor, PARAMETER**-0.5)
    return log_probability(kind, VALUES[kind], predictor, PARAMETER)


def expanded(kind, predictor, variance=None):
    variance = None if variance is None else np.full(predictor.shape, variance)
    return LIKELIHOODS[kind].expand(VALUES[kind], None, predictor.copy(), variance, PARAMETER)


@every
def test_the_value_and_its_derivatives_are_those_of_scipy(kind):
    found, step = expanded(kind, PREDICTOR), 1e-3
    total = found.log_likelihood + LIKELIHOODS[kind].normaliser(VALUES[kind], PARAMETER)
    below, at, above = (exact(kind, PREDICTOR + d) for d in (-step, 0, step))
    np.testing.assert_allclose(total, at, rtol=1e-9)
    np.testing.assert_allclose(found.slope, (above - below) / (2 * step), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.weight, (2 * at - above - below) / step**2, 1e-4, 1e-6)


@pytest.mark.parametrize("kind", ["counts", "binary"])
@pytest.mark.parametrize("variance", [0.01, 0.3])
def test_an_uncertain_predictor_gets_a_close_lower_bound(kind, variance):
    def value(shift=0.0, more=0.0):
        return expanded(kind, PREDICTOR + shift, variance + more).log_likelihood

    expected = NODE_WEIGHTS @ exact(kind, PREDICTOR + np.sqrt(variance) * NODES[:, None])
    gap = expected - value() - LIKELIHOODS[kind].normaliser(VALUES[kind], PARAMETER)[0]
    assert np.all(gap > -1e-8) and np.all(gap < 0.1 * (exact(kind, PREDICTOR)[0] - expected))
    found, step = expanded(kind, PREDICTOR, variance), 1e-5
    np.testing.assert_allclose(
        found.slope[0], (value(step) - value(-step)) / (2 * step), 0.01, 0.01
    )
    np.testing.assert_allclose(found.weight[0], (value(0, -step) - value(0, step)) / step, 0.06)


@every
def test_a_gap_adds_nothing(kind):
    observed = np.array([[1.0, 0, 1, 0, 0, 1]])
    arguments = VALUES[kind] * observed, observed, PREDICTOR.copy(), np.full((1, 6), 0.2)
    found, whole = LIKELIHOODS[kind].expand(*arguments, PARAMETER), expanded(kind, PREDICTOR, 0.2)
    for name in ("log_likelihood", "slope", "weight"):
        np.testing.assert_allclose(
            np.ravel(getattr(found, name)), (getattr(whole, name) * observed)[0]
        )


def test_deviances_are_twice_the_loss_against_a_perfect_fit():
    counts, mean = VALUES["counts"], np.exp(PREDICTOR)
    for theta, log_pmf in [
        (None, lambda mu: stats.poisson.logpmf(counts, mu)),
        (
            PARAMETER,
            lambda mu: stats.nbinom.logpmf(counts, PARAMETER, PARAMETER / (PARAMETER + mu)),
        ),
    ]:
        found = LIKELIHOODS["counts"].deviance(counts, mean, theta)
        np.testing.assert_allclose(found, 2 * (log_pmf(counts) - log_pmf(mean)))
    found = LIKELIHOODS["binary"].deviance(VALUES["binary"], special.expit(PREDICTOR))
    np.testing.assert_allclose(found, -2 * exact("binary", PREDICTOR))


@pytest.mark.parametrize(("kind", "link"), [("counts", np.exp), ("binary", special.expit)])
def test_expected_values_average_over_the_predictor(kind, link):
    expected = NODE_WEIGHTS @ link(PREDICTOR + np.sqrt(1.5) * NODES[:, None])
    np.testing.assert_allclose(LIKELIHOODS[kind].mean(PREDICTOR, 1.5)[0], expected, 1e-6, 0.01)


def test_dispersions_settle_at_the_mode_of_their_posterior():
    generator, counts = np.random.default_rng(0), LIKELIHOODS["counts"]
    theta, predictor = np.geomspace(0.3, 10, 6), generator.normal(1.5, 1, (200, 6))
    values = generator.negative_binomial(theta, theta / (theta + np.exp(predictor))) * 1.0
    view = View.holding(values, counts, np.ones(6))
    fitted = counts.start(view.margins, view.unit)[1]
    for _ in range(25):
        found = counts.expand(values, None, predictor.copy(), None, fitted.parameter)
        statistics = np.column_stack([found.statistics, found.slope.sum(0), found.weight.sum(0)])
        fitted = counts.refit(fitted, view.margins, view.unit, found.log_likelihood, statistics)
    centre, variance = fitted.prior

    def loss(log_theta, j):
        data = log_probability("counts", values[:, j], predictor[:, j], np.exp(log_theta)).sum()
        return (log_theta - centre) ** 2 / (2 * variance) - data

    modes = [optimize.minimize_scalar(loss, (-1, 1), args=(j,)).x for j in range(6)]
    np.testing.assert_allclose(np.log(fitted.parameter), modes, atol=1e-4)
    assert centre == pytest.approx(np.mean(modes), abs=1e-4)


def test_the_prior_of_the_noise_is_recovered_from_sums_of_squares():
    generator = np.random.default_rng(0)
    dof = generator.integers(2, 40, 3000) * 1.0
    squares = 8 * 2.5 / generator.chisquare(8, len(dof)) * generator.chisquare(dof)
    assert noise_prior.fit_prior(squares, dof) == pytest.approx((8, 2.5), rel=0.05)
    assert noise_prior.fit_prior(2.5 * generator.chisquare(dof), dof)[0] > 200

    # Given its sum of squares, a residual vector is a multivariate t.
    residuals, prior = generator.standard_normal(7), (np.array([5.0]), np.array([2.5]))
    found = noise_prior.log_marginal(np.array([residuals @ residuals]), np.array([7.0]), *prior)
    assert found[0] == pytest.approx(
        stats.multivariate_t.logpdf(residuals, None, 2.5 * np.eye(7), 5)
    )
