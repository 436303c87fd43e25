"""The E-step, with variances that may be zero, against dense algebra."""

import numpy as np
import pytest

from mvfa.core import linalg
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Evidence, Posterior


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("smallest", [0.5, 1e-6, 1e-12, 0.0])
@pytest.mark.parametrize("n_patterns", [1, 3, 12])
@pytest.mark.parametrize("rank", [5, 18])
def test_every_form_of_the_posterior_matches_the_marginal_covariance(
    independent, smallest, n_patterns, rank
):
    generator, n, p = np.random.default_rng(0), 12, 40
    units = np.logspace(-3, 3, rank)
    loadings = generator.standard_normal((p, rank)) / units
    axes = np.linalg.qr(generator.standard_normal((rank, rank)))[0] * units[:, None]
    axes = np.diag(units) if independent else axes
    sigma = axes * np.append([smallest, smallest], np.arange(1, rank - 1)) @ axes.T
    y, means = generator.standard_normal((n, p)), generator.standard_normal((n, rank)) * units
    seen, index = generator.random((n_patterns, p)) < 0.8, np.arange(n) % n_patterns
    seen[1:2] = False  # A pattern that has no view.
    y *= seen[index]
    patterns = Patterns(index, np.arange(n_patterns), np.bincount(index).astype(float))
    precision = np.array([loadings[own].T @ loadings[own] for own in seen])
    evidence = Evidence(y @ loadings, precision, np.sum(y**2), patterns)
    found = Posterior.given(evidence, means, sigma)
    if independent:
        found = Posterior.independent(evidence, means, sigma.diagonal())

    total, gradient, information = 0.0, [], []
    for row, mean, own in zip(y, means, seen[index], strict=True):
        marginal = loadings[own] @ sigma @ loadings[own].T + np.eye(own.sum())
        residual, solved = (row - loadings @ mean)[own], np.linalg.solve(marginal, loadings[own])
        total -= np.linalg.slogdet(marginal)[1] + residual @ np.linalg.solve(marginal, residual)
        gradient.append(residual @ solved)
        information.append(loadings[own].T @ solved)
    information, square = np.array(information), np.outer(units, units)

    def check(actual, expected, scale):
        np.testing.assert_allclose(actual * scale, np.array(expected) * scale, atol=1e-8)

    check(found.log_likelihood, total / 2, 1)
    check(found.gradient, gradient, units)
    check(found.factors, means + gradient @ sigma, 1 / units)
    check(found.spread[index], sigma - sigma @ information @ sigma, 1 / square)
    check(found.factors_std**2, np.diagonal(found.spread[index], 0, 1, 2), 1 / units**2)
    check(found.information[index], information, square)
    check(found.total_information, information.sum(axis=0), square)


@pytest.mark.parametrize("condition", [1.0, 5e3, 1e9])
def test_the_polar_factor_is_orthonormal_however_it_is_conditioned(condition):
    generator = np.random.default_rng(0)
    left, right = (np.linalg.qr(generator.standard_normal((n, 20)))[0] for n in (50, 20))
    found = linalg.polar(left * np.geomspace(1, condition, 20) @ right.T)
    np.testing.assert_allclose(found.T @ found, np.eye(20), atol=1e-13)
    np.testing.assert_allclose(found, left @ right.T, atol=1e-6)


@pytest.mark.parametrize("shape", [(30, 4), (700, 40)])
def test_masked_grams_are_those_of_the_marked_rows(shape):
    generator = np.random.default_rng(0)
    weights = generator.standard_normal(shape)
    mask = generator.random((5, shape[0])) < np.linspace(0, 1, 5)[:, None]
    expected = np.einsum("ij,jf,jg->ifg", mask, weights, weights, optimize=True)
    np.testing.assert_allclose(linalg.masked_grams(1.0 * mask, weights), expected, atol=1e-10)
