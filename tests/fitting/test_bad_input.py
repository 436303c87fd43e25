"""Errors and warnings name the culprit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toy import RANKS, assert_same_fit, chunked, toy

import mvfa  # noqa: F401


def changed(name, index, value):
    ds = toy()
    ds[name].values[index] = value
    return ds


@pytest.mark.parametrize(
    ("ds", "arguments", "message"),
    [
        (toy().isel(sample=[0, *range(60)]), {}, "duplicate sample labels: 's0'"),
        (toy(), {"covariates": pd.Series(np.arange(60.0), name="age")}, "'age' has no row.*'s0'"),
        (toy(), {"covariates": pd.Series([1.0, 2], ["s0", "s0"])}, "duplicate.*'s0'"),
        (toy(), {"covariates": np.zeros((60, 2))}, "not ndarray"),
        (
            changed("b", (3, 4), np.inf),
            {},
            "'b' has an infinite value at sample 's3', feature 'b4'",
        ),
        (chunked(changed("b", (33, 7), -np.inf), 9, 4), {"strategy": "stream"}, "'s33'.*'b7'"),
        (changed("x", (slice(None), 1), np.nan), {}, r"'x\[1\]' is missing for every sample"),
        (changed("x", (7, 0), np.inf), {}, "infinite for the samples 's7'"),
        (changed("a", ..., 2.0), {}, "'a' is constant"),
        (changed("a", ..., np.nan), {}, "'a' has no observed value"),
        (changed("a", ..., np.outer(range(60), range(12))), {}, "no noise in view 'a'"),
        (
            toy().assign(b=lambda ds: ds["b"].astype(str)),
            {"views": ["a", "b"]},
            "'b' is not numeric",
        ),
        (toy(), {"views": ["a", "z"]}, "Unknown view 'z'; choose from 'a', 'b'"),
        (toy(), {"covariates": "z"}, "Unknown covariate 'z'; choose from.*'x'"),
        (toy(), {"covariates": ["x", "x"]}, "'x' more than once"),
        (toy(), {"ranks": {"z": 1}}, "Unknown block 'z'.*'joint', 'a', 'b'"),
        (toy(), {"ranks": {"joint": 1, ("a", "b"): 1}}, "twice"),
        (toy(), {"ranks": (1, 1)}, "needs 3"),
        (toy(), {"ranks": (1, -1, 1)}, "rank of 'a'"),
        (toy(), {"ranks": (1, 1.5, 1)}, "whole number"),
        (toy(), {"ranks": "best"}, "'auto'"),
        (toy(), {"ranks": (4, 1, 5)}, "view 'b' 9 factors.*at most 8"),
        (toy(n=6), {"ranks": (2, 3, 1)}, "view 'a' 5 factors.*at most 4"),
        (toy(q=59), {}, "too many for 60 samples.*lasso"),
        (toy(), {"conditions": "oblique"}, "'general', 'orthogonal'"),
        (toy(), {"scale": True}, "'view', 'feature'"),
        (toy(), {"sample_dim": "donor"}, "no dimension 'donor'.*'sample'"),
        (toy(), {"n_starts": 0}, "n_starts"),
        (toy(), {"tol": -1}, "tol"),
        (toy().rename(a="joint"), {}, "cannot be called 'joint'"),
    ],
)
def test_refusals(ds, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ds.sifa.fit(**{"covariates": "x", "ranks": RANKS} | arguments)


def test_a_mixed_covariate_is_refused():
    mixed = pd.Series([*range(59), "n/a"], toy().indexes["sample"], name="dose")
    with pytest.raises(TypeError, match="'dose' holds values of type 'int', 'str'"):
        toy().sifa.fit(mixed, ranks=RANKS)


@pytest.mark.parametrize("scale", [None, "feature"])
@pytest.mark.parametrize("sizes", [(12, 9), (80, 9)])
def test_constant_features_are_left_out(scale, sizes):
    ds = toy(sizes=sizes)
    ds["a"].values[:, 0] = 0.1
    with pytest.warns(UserWarning, match="'a' has 1 constant features, such as 'a0'"):
        fit = ds.sifa.fit("x", ranks=RANKS, scale=scale)
    without = ds.isel(a_id=slice(1, None)).sifa.fit("x", ranks=RANKS, scale=scale)
    np.testing.assert_allclose([fit.log_likelihood, fit.score(ds)], without.log_likelihood)
    xr.testing.assert_allclose(fit.factors, without.factors, atol=1e-6)
    assert (fit.loadings["a"][0] == 0).all()
    np.testing.assert_allclose(fit.reconstruct()["a"][:, 0], 0.1)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (np.full(60, 0.1), "'z' are constant"),
        (np.full(60, "same"), "'z' are constant"),
        (toy()["x"].values[:, 1] * 2 + 1, r"'x\[1\]', 'z' are collinear"),
    ],
)
def test_useless_covariates_warn_and_change_nothing(extra, message):
    ds = toy().assign(z=("sample", extra))
    with pytest.warns(UserWarning, match=message):
        fit = ds.sifa.fit(["x", "z"], ranks=RANKS)
    assert_same_fit(fit, ds.sifa.fit("x", ranks=RANKS), 1e-6)


def test_a_text_variable_is_passed_over_with_a_warning():
    ds = toy().assign(notes=lambda ds: ds["a"].astype(str))
    with pytest.warns(UserWarning, match="'notes' is not numeric"):
        assert list(ds.sifa.fit(ranks=RANKS).loadings) == ["a", "b"]
