"""The sparse mixed model, against dense textbook formulas."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mvfa.core.bayes.mixed_design import MixedDesign, indicators_of
from mvfa.core.regression import term_parts
from mvfa.core.regression.terms import RandomTerm, Term, Terms


def mixed_and_dense(n_smooth, weighted):
    """Two parametric columns, a smooth, 12 subjects and 3 batches; and all their columns."""
    generator = np.random.default_rng(0)
    n = 50
    codes = np.column_stack([np.arange(n) % 13, 1 + generator.integers(3, size=n)])
    matrix = generator.standard_normal((n, 2 + n_smooth))
    term = np.repeat(np.arange(4), [2, n_smooth, 12, 3])
    weights = generator.uniform(0.3, 2, n) if weighted else np.ones(n)
    design = MixedDesign(matrix, term, 2, codes, (12, 3), weights).of_rows(np.arange(n), weights)
    dense = np.hstack([matrix, np.eye(13)[codes[:, 0], 1:], np.eye(4)[codes[:, 1], 1:]])
    return design, dense


CASES = pytest.mark.parametrize(
    ("n_smooth", "weighted"), [(4, False), (4, True), (20, False), (20, True)]
)
RATIOS = np.array([[0.5, 3.0, 0.7, 0.1], [20.0, 0.01, 5.0, 2.0]])


@CASES
def test_the_equations_are_those_of_the_centred_dense_columns(n_smooth, weighted):
    design, x = mixed_and_dense(n_smooth, weighted)
    x = x - np.average(x, axis=0, weights=design.weights)
    u = np.random.default_rng(1).normal(3, 1, (len(x), 2))
    gram = x.T * design.weights @ x
    ridge = design.ridge(design.cross(u), RATIOS)
    equations = design.equations(RATIOS)
    contrasts = np.random.default_rng(2).standard_normal((5, 2 + n_smooth))
    variances = equations.variances(contrasts, indicators_of(np.zeros((5, 2), int), (12, 3)))
    for f, ratios in enumerate(RATIOS[:, design.term]):
        inverse = np.linalg.inv(gram + np.diag(1 / ratios))
        b = inverse @ x.T @ (design.weights * u[:, f])
        np.testing.assert_allclose(ridge.coefficients[f], b, atol=1e-10)
        np.testing.assert_allclose(design.times(ridge.coefficients)[:, f], x @ b, atol=1e-10)
        determinant = np.linalg.slogdet(np.eye(len(gram)) + gram * ratios)[1]
        np.testing.assert_allclose(ridge.log_determinant[f], determinant)
        np.testing.assert_allclose(ridge.dof[f], design.member @ np.diag(inverse @ gram))
        traces = design.member @ (gram * inverse) @ design.member.T
        np.testing.assert_allclose(equations.term_traces()[f], traces, atol=1e-9)
        of_dense = inverse[: 2 + n_smooth, : 2 + n_smooth]
        np.testing.assert_allclose(variances[:, f], np.diag(contrasts @ of_dense @ contrasts.T))


@CASES
def test_a_levels_variance_is_that_of_its_fitted_mean(n_smooth, weighted):
    design, _ = mixed_and_dense(n_smooth, weighted)
    levels = indicators_of(np.array([[4, 0], [0, 2]]), (12, 3))
    found = design.equations(RATIOS).variances(np.zeros((2, 2 + n_smooth)), levels)
    x = np.column_stack([design.matrix, design.indicators.toarray(), np.ones(50)])
    precision = x.T * design.weights @ x + np.diag([*1 / RATIOS[0, design.term], 0])
    rows = np.column_stack([np.zeros((2, 2 + n_smooth)), levels.toarray(), np.ones(2)])
    np.testing.assert_allclose(found[:, 0], np.diag(rows @ np.linalg.solve(precision, rows.T)))


@CASES
def test_whitening_leaves_the_identity(n_smooth, weighted):
    design, x = mixed_and_dense(n_smooth, weighted)
    x[:, : 2 + n_smooth] = design.matrix
    x *= np.sqrt(design.weights)[:, None]
    covariance = np.eye(len(x)) + x * RATIOS[0, design.term] @ x.T
    whitening = design.whitening(RATIOS[0])
    matrix = whitening(np.eye(len(x)))
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(len(x)), atol=1e-10)
    np.testing.assert_allclose(whitening.transposed(np.eye(len(x))), matrix.T, atol=1e-12)


def test_variance_components_are_those_of_a_balanced_analysis_of_variance():
    generator = np.random.default_rng(0)
    values = generator.normal(0, 1.5, (20, 1)) + generator.standard_normal((20, 4))
    terms = Terms((), (), (RandomTerm("subject", 0, 20),))
    prior = MixedDesign.of(terms, np.repeat(1.0 + np.arange(20), 4)[:, None]).fit(
        values.reshape(-1, 1)
    )
    within = values.var(axis=1, ddof=1).mean()
    between = values.mean(axis=1).var(ddof=1) - within / 4
    np.testing.assert_allclose(prior.variance, within, rtol=1e-5)
    np.testing.assert_allclose(prior.ratios[0] * prior.variance, between, rtol=1e-5)


@pytest.mark.parametrize("n_axes", [1, 2])
def test_a_smooths_columns_carry_the_matern_prior(n_axes):
    places = 1e6 + np.random.default_rng(0).random((25, n_axes))
    columns = term_parts.smooth(places, tuple(range(n_axes)), 25)(places)
    distance = cdist(places, places) / np.linalg.norm(np.ptp(places, axis=0))
    kernel = np.exp(-distance) * (1 + distance * (n_axes == 1))
    centring = np.eye(25) - 1 / 25
    kernel = centring @ kernel @ centring
    products = columns @ columns.T
    np.testing.assert_allclose(products / products.trace(), kernel / kernel.trace(), atol=1e-8)


def test_a_wave_without_a_trend_is_found():
    time = np.linspace(0, 1, 150)[:, None]
    wave = np.cos(10 * np.pi * time)
    curve = Term("s(time)", "smooth", (term_parts.smooth(time, (0,), 40),))
    design = MixedDesign.of(Terms((), (curve,), ()), time)
    prior = design.fit(wave + np.random.default_rng(0).normal(0, 0.5, wave.shape))
    assert np.sqrt(np.mean((prior.means(design) - wave) ** 2)) < 0.25


def test_a_subject_that_is_drawn_twice_counts_as_two():
    subject = np.repeat(np.arange(3), 2)
    terms = Terms((), (), (RandomTerm("subject", 0, 3), RandomTerm("visit", 1, 2)))
    design = MixedDesign.of(terms, np.column_stack([subject + 1.0, np.tile([1, 2], 3)]))
    drawn = design.of_resample(np.array([0, 0, 1, 1, 4, 5]), subject)
    assert drawn.codes.T.tolist() == [[1, 3, 1, 3, 2, 2], [1, 1, 2, 2, 1, 2]]
