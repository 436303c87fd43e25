"""The noise of new samples, against the variances that they were drawn with."""

import numpy as np
import pytest

from mvfa.core.scoring.evidence import Projection
from mvfa.core.scoring.sample_noise import SampleNoise


def test_after_a_clean_fit_only_a_failed_sample_has_its_own_noise():
    generator = np.random.default_rng(0)
    loadings = generator.standard_normal((2000, 3))
    deviations = np.array([1, 1.1, 3, 1])[:, None]
    y = generator.normal(generator.standard_normal((4, 3)) @ loadings.T, deviations)
    squares = np.sum(y**2, axis=1)
    view = Projection(y @ loadings, loadings.T @ loadings, squares.sum(), np.ones(4, bool), y.size)
    found = SampleNoise(np.inf, np.ones(3)).multipliers(view, squares, np.full(4, 2000))
    assert list(found[[0, 1, 3]]) == [1, 1, 1]
    assert found[2] == pytest.approx(9, rel=0.1)  # Three standard errors, of sqrt(2 / 2000) each.
