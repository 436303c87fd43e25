"""Views that are each smooth in time agree by chance, and the search must allow for it."""

import numpy as np
import pytest
from trials import views_of


def n_joint(seed, random_part, shared, covariates):
    generator = np.random.default_rng(seed)
    time = generator.random(150)
    covariance = np.exp(-0.5 * ((time[:, None] - time) / 0.08) ** 2)
    curves = np.linalg.cholesky(covariance + 1e-8 * np.eye(150)) @ generator.normal(size=(150, 4))
    curves += generator.normal(0, random_part, curves.shape)
    factors = [curves[:, :2], curves[:, [0 if shared else 2, 3]]]
    ds = views_of(factors, generator, widths=(24, 20), time=time)
    return ds.sifa.select_ranks(covariates, estimation="bayes").ranks["joint"]


def test_independent_curves_are_not_shared():
    assert sum(n_joint(seed, 0.3, False, "time") > 0 for seed in range(3)) >= 2
    assert [n_joint(seed, 0.3, False, "~ s(time, k=20)") for seed in range(3)] == [0] * 3


@pytest.mark.parametrize("random_part", [0.3, 0.0])
def test_a_shared_curve_is_found_even_if_it_has_no_random_part(random_part):
    assert [n_joint(seed, random_part, True, "~ s(time, k=20)") for seed in range(2)] == [1] * 2
