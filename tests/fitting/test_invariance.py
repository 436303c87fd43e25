"""Order, units, chunking and the archive change nothing, under either estimator."""

import functools

import numpy as np
import pytest
import xarray as xr
from mixed_views import BLOCKS, LINKED, blocks_of, mixed
from toy import chunked, with_gaps

import mvfa

pytestmark = pytest.mark.filterwarnings("error")
CASES = {
    "ml": (mixed(70, (25, 20, 10), spread=0, seed=1), {"n_starts": 1}),
    "bayes": (mixed(70, (25, 20, 10), seed=4), {}),
    "gaps": (with_gaps(mixed(70, (25, 20, 10), seed=3), 0.2, 0.1), {}),
    "linked": (with_gaps(mixed(70, (25, 30, 10), BLOCKS, LINKED), 0.1), {"likelihood": LINKED}),
}
every = pytest.mark.parametrize("case", CASES)


def fitted(case, ds):
    fit = ds.sifa.fit(["x", "site"], **CASES[case][1])
    assert blocks_of(fit) == BLOCKS
    assert fit.options["estimation"] == ("ml" if case == "ml" else "bayes")
    return fit


@functools.cache
def reference(case):
    return fitted(case, CASES[case][0])


def assert_same_factors(one, other, tolerance):
    one, other = (
        (fit.factors / fit.factors.std("sample")).sortby("sample") for fit in (one, other)
    )
    np.testing.assert_allclose(one * np.sign((one * other).sum("sample")), other, atol=tolerance)


@every
def test_the_order_of_samples_and_features(case):
    ds, generator = CASES[case][0], np.random.default_rng(0)
    order = {dim: generator.permutation(ds.sizes[dim]) for dim in ("sample", "a_id", "b_id")}
    # Without labels, nothing can put the features back in order.
    fit, expected = fitted(case, ds.isel(order).drop_vars("a_id")), reference(case)
    assert_same_factors(fit, expected, 1e-3)
    for name in "ab":
        moved = expected.loadings[name].values[order[f"{name}_id"]]
        np.testing.assert_allclose(fit.loadings[name], moved, atol=1e-3)


@pytest.mark.parametrize("case", ["ml", "bayes"])
def test_the_units_of_a_view_and_of_a_covariate(case):
    ds, expected = CASES[case][0], reference(case)
    fit = fitted(case, ds.assign(c=ds["c"] * 1000).assign_coords(x=ds["x"] / 1000 + 5))
    assert_same_factors(fit, expected, 1e-3)
    jacobian = int(ds["c"].count()) * np.log(1000)
    assert fit.log_likelihood + jacobian == pytest.approx(expected.log_likelihood, abs=1e-2)
    np.testing.assert_allclose(fit.feature_noise["c"], 1e6 * expected.feature_noise["c"], 1e-3)
    np.testing.assert_allclose(fit.variance_explained(), expected.variance_explained(), atol=1e-4)


@every
def test_the_chunks(case):
    ds, expected = CASES[case][0], reference(case)
    lazy = chunked(ds, 33, 16)
    fit = fitted(case, lazy)
    np.testing.assert_allclose(fit.factors, expected.factors, atol=1e-4)
    np.testing.assert_allclose(fit.agreement, expected.agreement, atol=1e-5)
    np.testing.assert_allclose(fit.variance_explained(), expected.variance_explained(), atol=1e-5)
    xr.testing.assert_allclose(fit.impute(lazy).compute(), expected.impute(ds), 1e-4, 1e-4)


@pytest.mark.parametrize("case", ["ml", "linked"])  # The second has every likelihood.
def test_the_archive(case, tmp_path):
    ds, fit = with_gaps(CASES[case][0], 0.2, 0.1, seed=1), reference(case)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = mvfa.open_result(tmp_path / "fit.nc")

    def offered(fit):
        by_view = fit.loadings, fit.means, fit.feature_noise, fit.false_sign_rate, fit.size_factors
        yield from (array for arrays in by_view for array in arrays.values())
        yield from (fit.factors, fit.factors_std, fit.agreement, fit.history, fit.coefficients)
        yield from (fit.transform(ds), fit.impute(ds), fit.predict(ds), fit.reconstruct())
        yield from (fit.variance_explained(by="factor"), fit.covariate_effects())

    for one, other in zip(offered(opened), offered(fit), strict=True):
        xr.testing.assert_identical(one, other)
    assert (opened.summary(), opened.options) == (fit.summary(), fit.options)
    assert opened.top_features("joint_1", 30).equals(fit.top_features("joint_1", 30))
