"""The compiled loops for scattered gaps, and the NumPy lines that serve small stacks."""

import numpy as np
import pytest
from oracle import assert_matches_oracle
from toy import RANKS, assert_same_fit, toy, with_gaps

from mvfa.core.linalg import unpack
from mvfa.core.scoring import evidence, packed, stacks


def use_loops(patch, compiled=True):
    for module in (stacks, packed, evidence):
        patch.setattr(module, "LARGE_STACK", 1 if compiled else np.inf)


@pytest.fixture(params=[True, False], ids=["compiled", "numpy"])
def either(request, monkeypatch):
    use_loops(monkeypatch, request.param)


def positive(n, size, rank=None):
    roots = np.random.default_rng(size).standard_normal((n, size, rank or 2 * size))
    return roots @ roots.mT


@pytest.mark.usefixtures("either")
@pytest.mark.parametrize("size", [1, 3, 4, 8, 9, 18, 43])
@pytest.mark.parametrize("n_columns", [0, 1, 6])
def test_systems_are_solved_whatever_the_units(size, n_columns):
    generator = np.random.default_rng(0)
    *matrices, common = positive(6, size)
    unit = 10 ** generator.uniform(-8, 8, size)
    units, columns = np.outer(unit, unit), generator.standard_normal((size, n_columns))
    expected, right = np.linalg.inv(matrices + common), generator.standard_normal((5, size))
    scaled = matrices * units, common * units

    inverse, images, log_determinants = stacks.inverses(*scaled, columns * unit[:, None])
    np.testing.assert_allclose(inverse * units, expected, atol=1e-10)
    np.testing.assert_allclose(images * unit[:, None], expected @ columns, atol=1e-10)
    plain = np.linalg.slogdet(matrices + common)[1]
    np.testing.assert_allclose(log_determinants - 2 * np.log(unit).sum(), plain, atol=1e-9)
    found = stacks.solutions(*scaled, right * unit) * unit
    np.testing.assert_allclose(found, np.einsum("nij,nj->ni", expected, right), atol=1e-10)


@pytest.mark.usefixtures("either")
def test_a_feature_with_too_few_observations_is_still_fitted_exactly():
    matrices = positive(20, 30, rank=7)
    right = matrices.sum(axis=2)
    found = stacks.solutions(matrices, 1e-11 * np.eye(30), right)
    np.testing.assert_allclose(np.einsum("nij,nj->ni", matrices, found), right, atol=1e-8)


@pytest.mark.usefixtures("either")
def test_an_indefinite_matrix_is_solved_but_has_no_log_determinant():
    matrices, zero = np.array([[[0.0, 2.0], [2.0, 1.0]]]), np.zeros((2, 2))
    np.testing.assert_allclose(stacks.solutions(matrices, zero, np.array([[4.0, 4.0]])), [[1, 2]])
    with pytest.raises(np.linalg.LinAlgError):
        stacks.inverses(matrices, zero, zero)


@pytest.mark.usefixtures("either")
@pytest.mark.parametrize("own", [[0, 1, 4], []])
def test_second_moments_follow_the_groups_and_vanish_for_absent_samples(own):
    covariances, group, own = positive(2, 5), np.array([1, 0, 1]), np.array(own, int)
    means = np.random.default_rng(0).standard_normal((3, len(own) + 1))
    means[:, -1], means[2] = 1, 0
    found = unpack(packed.second_moments(means, covariances, group, own), len(own) + 1)
    for i in (0, 1):
        covariance = np.pad(covariances[group[i]][np.ix_(own, own)], (0, 1))
        np.testing.assert_allclose(found[i], np.outer(means[i], means[i]) + covariance)
    assert not found[2].any()


def test_a_fit_with_the_compiled_loops_has_the_likelihood_of_the_dense_oracle(monkeypatch):
    ds = with_gaps(toy(60, (20, 15)), 0.2, 0.15)
    plain = ds.sifa.fit("x", ranks=RANKS, n_starts=1)
    use_loops(monkeypatch)
    fit = ds.sifa.fit("x", ranks=RANKS, n_starts=1)
    assert_matches_oracle(fit, ds, 1e-8)
    assert_same_fit(fit, plain, 1e-4)
