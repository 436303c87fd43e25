"""The warning for a covariate that is itself a feature of a view."""

import tracemalloc
import warnings

import numpy as np
import pytest
import xarray as xr
from toy import RANKS, chunked, toy, with_gaps

from mvfa._progress import Progress
from mvfa.engines.bayes import first_pass
from mvfa.fitting.choice import plan
from mvfa.fitting.copied_covariates import warn_of_copied_covariates
from mvfa.fitting.options import Options

AGE = np.random.default_rng(1).normal(60, 10, 60)


def said(call):
    """The warnings of copies that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(w.message) for w in caught if "itself a feature" in str(w.message)]


def planned(ds, covariates, **options):
    return plan(ds, covariates, {}, Options(**options), Progress(False, "SIFA"))


def checked(ds, covariates, **options):
    """The check alone, without the fit."""
    return said(lambda: warn_of_copied_covariates(planned(ds, covariates, **options)))


def one_view(values, **covariates):
    coords = {name: ("sample", x) for name, x in covariates.items()}
    return xr.Dataset({"a": (("sample", "feature"), values)}, coords)


def with_age(feature):
    ds = toy().assign_coords(age=("sample", AGE))
    ds["b"].values[:, 4] = feature
    return ds


@pytest.mark.parametrize("options", [{}, {"estimation": "bayes"}, {"covariate_model": "spline"}])
def test_a_fit_warns_once_and_names_each_copy_with_gaps_on_either_side(options):
    mutated = np.random.default_rng(0).random(60) < 0.3
    ds = with_age(AGE)
    ds["a"].values[:, 7] = mutated
    status = np.where(mutated, "M", "U").astype(object)
    status[::7] = None
    ds = with_gaps(ds, 0.2, 0.1).assign_coords(status=("sample", status))
    (message,) = said(lambda: ds.sifa.fit(["x", "age", "status"], ranks=RANKS, tol=0.1, **options))
    assert "'status' is the feature 'a7' of view 'a'; 'age' is the feature 'b4' of view 'b'." in (
        message
    )
    assert "by construction" in message
    assert "Drop the feature from the view, or leave the covariate out" in message


@pytest.mark.parametrize(
    "feature",
    [1e8 - 12 * AGE, AGE * 1e-9, AGE.astype("f4"), ((AGE - 60) / 10).round(3)],
    ids=["falling", "tiny", "single", "rounded"],
)
def test_a_copy_in_other_units_is_found(feature):
    assert len(checked(with_age(feature), "age")) == 1


def test_the_values_that_a_fit_gives_to_gaps_do_not_hide_a_copy():
    ds = with_age(AGE).assign_coords(age=("sample", np.where(np.arange(60) % 5, AGE, np.nan)))
    assert len(checked(ds, "age")) == 1


def test_a_feature_that_only_follows_a_covariate_is_no_copy():
    noise = np.random.default_rng(0).standard_normal(60)
    assert not checked(with_age(AGE + 0.1 * noise), "age")
    for sample in range(60):
        assert not checked(with_age(AGE + (np.arange(60) == sample)), "age")


def test_a_column_of_a_2d_covariate_and_a_point_of_a_grid_are_named():
    ds = toy().assign_coords(lat=[10, 20, 30], lon=[5, 6, 7, 8])
    ds["a"] = ("sample", "lat", "lon"), ds["a"].values.reshape(60, 3, 4)
    ds["a"].values[:, 0, 0] = np.nan
    ds["a"].values[:, 1, 0] = ds["x"].values[:, 1]
    for data in (ds, ds.chunk(lon=2)):
        (message,) = checked(data, "x", estimation="bayes")
        assert "'x[1]' is the feature (20, 5) of view 'a'" in message


@pytest.mark.parametrize(("n", "carriers"), [(6, 3), (12, 6), (100, 1), (40, 2)])
def test_chance_matches_in_small_studies_and_sparse_features_give_no_warning(n, carriers):
    generator = np.random.default_rng(0)
    status = np.arange(n) < carriers
    values = generator.permuted(np.tile(1.0 * status[:, None], 5000), axis=0)
    matches = np.flatnonzero((values == status[:, None]).all(axis=0))
    assert len(matches)
    ds = one_view(values, status=status)
    assert not checked(ds, "status")
    names = np.array([f"gene{j}" for j in range(5000)], object)
    names[matches[-1]] = "status"
    (message,) = checked(ds.assign_coords(feature=names), "status")
    assert "'status' is the feature 'status' of view 'a'." in message


def test_samples_that_have_both_must_be_enough_and_must_vary():
    generator = np.random.default_rng(0)
    status = np.arange(200) < 100
    values = 1.0 * (generator.random((200, 3000)) < 0.5)
    values[generator.random(values.shape) < 0.97] = np.nan
    values[:, 0] = np.where(status, 1.0, np.nan)
    names = ["status", *map(str, range(2999))]
    assert not checked(one_view(values, status=status).assign_coords(feature=names), "status")


def test_visits_of_one_subject_count_once():
    subject = np.repeat(np.arange(6), 10)
    genotypes = np.random.default_rng(0).integers(2, size=(6, 600))[subject]
    ds = one_view(genotypes, sex=subject < 3, subject=subject)
    (message,) = checked(ds, "sex")
    equal = genotypes == (subject < 3)[:, None]
    matches = np.sum(equal.all(axis=0) | ~equal.any(axis=0))
    assert message.count("is the feature") == 5
    assert f"and {matches - 5} more" in message
    assert not checked(ds, "sex", groups="subject")


@pytest.mark.parametrize(("estimation", "warnings_given"), [("bayes", 1), ("ml", 0)])
def test_chunked_views_are_not_read_for_the_check(estimation, warnings_given, monkeypatch):
    reads = []
    ds = chunked(with_age(AGE), 20, 5, lambda *where: reads.append(where))

    def fit():
        reads.clear()
        ds.sifa.fit("age", ranks=RANKS, estimation=estimation, n_starts=1, tol=0.1)

    assert len(said(fit)) == warnings_given
    with_check = sorted(reads)
    monkeypatch.setattr("mvfa.analyses.fit.warn_of_copied_covariates", lambda planned: None)
    fit()
    assert with_check == sorted(reads)


def test_a_pilot_of_some_samples_shows_a_copy(monkeypatch):
    monkeypatch.setattr(first_pass, "pilot_shape", lambda shapes: (300, [12, 9]))
    ds = toy(900)
    ds["b"].values[:, 0] = 1.0
    ds["b"].values[:, 4] = ds["x"].values[:, 0]
    (message,) = checked(chunked(ds, 200, 5), "x", estimation="bayes")
    assert "'x[0]' is the feature 'b4' of view 'b'" in message


@pytest.mark.parametrize("shape", [(100_000, 200), (200, 100_000)])
def test_the_check_holds_no_copy_of_a_large_view(shape):
    values = np.random.default_rng(0).standard_normal(shape)
    values[:, :50] = np.nan
    request = planned(one_view(values, dose=values[:, 77].copy()), "dose")
    tracemalloc.start()
    (message,) = said(lambda: warn_of_copied_covariates(request))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "the feature 77 of" in message
    assert peak < values.nbytes / 10


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
@pytest.mark.parametrize(
    ("analysis", "count"), [("bootstrap", "n_resamples"), ("test_covariates", "n_permutations")]
)
def test_a_bootstrap_and_a_test_warn_once_too(analysis, count, estimation):
    ds = toy()
    ds.coords["marker"] = "sample", 2 * ds["b"].values[:, 4]
    options = {"ranks": RANKS, "estimation": estimation, "n_starts": 1, "tol": 1e-3, count: 2}
    (message,) = said(lambda: getattr(ds.sifa, analysis)("marker", **options))
    assert "'marker' is the feature 'b4' of view 'b'" in message
