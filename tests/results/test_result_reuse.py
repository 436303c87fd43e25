"""A result after pickling or copying, and applied to one sample."""

import copy
import pickle

import pytest
import xarray as xr
from toy import RANKS, toy

DS = toy().assign_coords(arm=("sample", ["p", "q"] * 30), a_length=("a_id", range(12)))


@pytest.fixture(scope="module")
def fit():
    return DS.sifa.fit(["x", "arm"], ranks=RANKS, n_starts=1)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_cannot_be_written_to(fit, copied):
    twin = copied(fit)
    for array in (twin.loadings["a"], twin.factors, twin.means["b"], twin.factor_variance):
        with pytest.raises(ValueError, match="read-only"):
            array.values[0] = 0
    xr.testing.assert_identical(twin.transform(DS), fit.transform(DS))


@pytest.mark.filterwarnings("error")
def test_one_sample_that_was_selected_by_its_label(fit):
    one, listed = DS.sel(sample="s7"), DS.sel(sample=["s7"])
    xr.testing.assert_identical(fit.transform(one), fit.transform(listed))
    xr.testing.assert_identical(fit.transform(listed, one), fit.transform(listed))
    xr.testing.assert_equal(fit.impute(one.drop_vars("b")), fit.impute(listed.drop_vars("b")))
    xr.testing.assert_equal(fit.predict(one), fit.predict(listed))
    assert fit.score(one) == fit.score(listed)
