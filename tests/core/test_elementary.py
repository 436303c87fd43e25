"""The exponential and the logarithms of compiled loops, against NumPy's in a wider type."""

import numpy as np
import pytest

from mvfa.core import elementary
from mvfa.core.compiled import compiled


@compiled
def all_three(exponents, positive, out):
    for i in range(len(exponents)):
        out[0, i] = elementary.exp(exponents[i])
        out[1, i] = elementary.log(positive[i])
        out[2, i] = elementary.log1p(positive[i])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_they_are_good_to_a_few_units_in_the_last_place(dtype):
    exponents = np.append(np.linspace(-80, 80, 4001), np.linspace(-0.01, 0.01, 100)).astype(dtype)
    positive, found = np.exp(exponents), np.empty((3, len(exponents)), dtype)
    all_three(exponents, positive, found)
    wide = positive.astype(np.longdouble)
    expected = np.exp(exponents.astype(np.longdouble)), np.log(wide), np.log1p(wide)
    np.testing.assert_allclose(found, expected, rtol=4 * np.finfo(dtype).eps)
