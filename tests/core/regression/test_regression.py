"""The covariate models by themselves."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from sklearn.linear_model import Lasso, LogisticRegression

import mvfa
from mvfa.core import regression
from mvfa.core.regression.covariate_model import Columns, Rows

GENERATOR = np.random.default_rng(0)
X = GENERATOR.uniform(-2, 2, (300, 6))
NOISE = GENERATOR.standard_normal((300, 1))


def fitted(model, x, y, weights=None, pool=False):
    columns = Columns(tuple(map(str, range(x.shape[1]))), (False,) * x.shape[1])
    learner = regression.resolve(model).prepare(x, columns, 0)
    table, count = np.column_stack([np.ones(len(x)), y, learner.expand(x)]), np.ones(len(x))
    if pool:
        table = np.linalg.qr(table, mode="r")
        count = np.full(len(table), len(x) / len(table))
    weights = np.ones((len(table), 1)) if weights is None else weights
    return learner.fit(Rows(table[:, 2:], table[:, 0], count), table[:, 1:2], weights)


def test_the_lasso_equals_that_of_scikit_learn():
    y = X[:, :1] - 0.4 * X[:, 1:2] + NOISE
    expected = Lasso(0.1, tol=1e-12).fit(X / X.std(axis=0), y / y.std()).coef_
    found = fitted(mvfa.Lasso(alpha=0.1), X + 1e6, y).coefficients[:, 0]
    np.testing.assert_allclose(found, expected * y.std() / X.std(axis=0), atol=1e-8)
    assert np.count_nonzero(found) == 2


def test_weighted_least_squares():
    weights = GENERATOR.uniform(size=(300, 1)) * (X[:, :1] > -1)
    root = np.sqrt(weights)
    expected = np.linalg.lstsq(np.c_[np.ones(300), X] * root, NOISE * root)[0][1:]
    np.testing.assert_allclose(fitted("linear", X, NOISE, weights).coefficients, expected)


def test_a_spline_is_a_natural_cubic_spline_and_extends_in_straight_lines():
    x = X[:, :1]
    function = fitted(mvfa.Spline(n_knots=8), x, np.sin(2 * x) + NOISE / 10)
    knots = np.quantile(x, np.linspace(0, 1, 8))
    natural = CubicSpline(knots, function(knots[:, None]), bc_type="natural")
    np.testing.assert_allclose(function(x), natural(x[:, 0]), atol=1e-8)
    np.testing.assert_allclose(np.diff(function(np.c_[3:9]), 2, axis=0), 0, atol=1e-8)


@pytest.mark.parametrize("model", ["spline", "sparse_additive", "kernel"])
def test_curves_are_recovered_from_samples_and_from_pooled_rows(model):
    x, truth = X[:, :2], np.sin(2 * X[:, :1]) + X[:, 1:2] ** 2
    function = fitted(model, x[:, :2], truth + NOISE / 3)
    assert np.std(function(x) - truth) < 0.15
    np.testing.assert_allclose(
        fitted(model, x, truth + NOISE / 3, pool=True)(x), function(x), atol=1e-6
    )


def test_only_the_kernel_finds_an_interaction():
    x, truth = X[:, :2], X[:, :1] * X[:, 1:2]
    kernel, spline = (
        np.std(fitted(m, x, truth + NOISE / 3)(x) - truth) for m in ("kernel", "spline")
    )
    assert kernel < 0.1 < 1 < spline


def test_sparse_additive_drops_whole_terms_among_more_than_there_are_samples():
    x = np.hstack([X, np.random.default_rng(1).standard_normal((300, 200))])[:150]
    function = fitted("sparse_additive", x, 2 * np.cos(2 * x[:, :1]) + x[:, 1:2] + NOISE[:150] / 2)
    moved = [np.ptp(function(np.where(np.arange(206) == j, x, 0))) > 1e-12 for j in range(206)]
    assert np.flatnonzero(moved).tolist() == [0, 1]


@pytest.mark.parametrize("model", ["ridge", 3, Lasso, LogisticRegression()], ids=repr)
def test_unknown_models_are_refused(model):
    with pytest.raises((ValueError, TypeError), match="lasso"):
        regression.resolve(model)
