"""Which estimator runs, what is refused or warned of, and the options that both take."""

import warnings

import numpy as np
import pytest
import xarray as xr
from mixed_views import BLOCKS, LINKED, assert_finite, blocks_of, mixed, recovery
from places import ROOT
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from toy import chunked

import mvfa

pytestmark = pytest.mark.filterwarnings("error")
UNEQUAL, EQUAL, COUNTS = mixed(), mixed(spread=0), mixed(likelihood=LINKED)


@pytest.fixture(scope="module")
def fit():
    return UNEQUAL.sifa.fit(["x", "site"])


def test_unequal_noise_gets_the_bayesian_estimator(fit):
    assert "bayes, because the features of 'a' differ in their noise" in fit.summary()
    assert blocks_of(fit) == BLOCKS and recovery(fit, UNEQUAL["truth"]) > 0.95
    assert fit.rank_selection.ranks == fit.ranks and fit.converged
    asked = UNEQUAL.sifa.fit(["x", "site"], estimation="bayes")
    xr.testing.assert_identical(asked.factors, fit.factors)
    assert_finite(fit, UNEQUAL)


def test_equal_noise_gets_the_papers_estimator_unchanged():
    fit = EQUAL.sifa.fit("x", n_starts=1)
    assert "ml, because the noise within each view is equal" in fit.summary()
    xr.testing.assert_identical(
        fit.factors, EQUAL.sifa.fit("x", estimation="ml", n_starts=1).factors
    )
    assert np.ptp(fit.feature_noise["a"].values) == 0


def test_counts_come_before_given_ranks():
    assert COUNTS.sifa.fit(ranks=BLOCKS, likelihood=LINKED).options["estimation"] == "bayes"


@pytest.mark.parametrize("lazy", [False, True])
def test_given_ranks_get_the_papers_estimator_and_a_warning_if_the_noise_is_unequal(lazy):
    unequal, equal = (chunked(ds, 40, 10) if lazy else ds for ds in (UNEQUAL, EQUAL))
    with pytest.warns(UserWarning, match="'a', 'b' clearly differ.*estimation=\"bayes\""):
        assert unequal.sifa.fit(ranks=BLOCKS, n_starts=1).options["estimation"] == "ml"
    for ranks in (BLOCKS, {"joint": 1}, (2, 3, 3)):  # Wrong ranks are no sign of unequal noise.
        if ranks is BLOCKS or not lazy:
            equal.sifa.fit(ranks=ranks, n_starts=1, tol=1e-2)


def test_orthogonal_conditions_and_the_papers_selections_get_its_estimator():
    small = mixed(60, (20, 20), {"joint": 1}, spread=1.2)
    with pytest.warns(UserWarning, match="clearly differ"):
        fit = small.sifa.fit(conditions="orthogonal", n_starts=1, tol=0.1, max_rank=1)
    assert "ml, because the conditions are orthogonal" in fit.summary()
    for options in ({"method": "variance"}, {"method": "lcv", "candidates": [(1, 0, 0)]}):
        selection = UNEQUAL.sifa.select_ranks(threshold=0.3, n_folds=2, **options)
        with pytest.warns(UserWarning, match="clearly differ"):
            fit = UNEQUAL.sifa.fit(ranks=selection, n_starts=1, tol=0.1)
        assert fit.options["estimation"] == "ml"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimation": "bayes", "conditions": "orthogonal"}, "orthogonal; use estimation='ml'"),
        ({"estimation": "ml", "likelihood": LINKED}, "'a', 'b' are counts or binary"),
        ({"conditions": "orthogonal", "likelihood": LINKED}, "conditions are orthogonal"),
        ({"estimation": "mcmc"}, "estimation.*'bayes'"),
        ({"likelihood": {"a": "poisson"}}, "likelihood.'a'.*'counts'"),
        ({"likelihood": {"rna": "counts"}}, "Unknown view 'rna' in likelihood"),
        ({"likelihood": "counts"}, "likelihood maps views' names"),
        ({"likelihood": LINKED, "size_factors": {"b": "depth"}}, "'b', which is binary"),
        ({"likelihood": LINKED, "size_factors": {"a": "reads"}}, "size_factors.'a'.*'reads'"),
        ({"likelihood": LINKED, "size_factors": {"a": "site"}}, "one number a sample"),
        ({"likelihood": LINKED, "size_factors": {"a": "x"}}, "positive and finite"),
        ({"likelihood": LINKED, "size_factors": {"a": [1.0] * 80}}, "not list"),
        ({"max_rank": 0}, "max_rank"),
        ({"max_rank": 1, "ranks": BLOCKS}, "2 factors, but max_rank=1"),
        ({"estimation": "bayes", "ranks": {"b": 20}}, "20 factors in 'b' alone"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        COUNTS.sifa.fit(**options)


@pytest.mark.parametrize("method", ["lcv", "variance"])
def test_the_papers_selections_refuse_the_bayesian_estimator(method):
    with pytest.raises(ValueError, match=method):
        UNEQUAL.sifa.select_ranks(method=method, estimation="bayes")


def test_a_fit_or_a_selection_hands_on_its_estimator(fit, tmp_path):
    UNEQUAL.sifa.select_ranks(["x", "site"]).to_netcdf(tmp_path / "ranks.nc")
    for source in (fit, fit.rank_selection, mvfa.open_result(tmp_path / "ranks.nc")):
        again = UNEQUAL.sifa.fit(["x", "site"], ranks=source)
        assert again.options["estimation"] == "bayes"
        xr.testing.assert_allclose(again.factors, fit.factors)
    with pytest.warns(UserWarning, match="clearly differ"):
        other = UNEQUAL.sifa.fit(ranks=fit, estimation="ml", n_starts=1)
    assert (other.options["estimation"], other.ranks) == ("ml", fit.ranks)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "variance", "threshold": 0.3}, {"method": "lcv", "candidates": [(1, 0, 0)]}],
)
def test_a_selection_by_maximum_likelihood_hands_on_its_groups(options):
    ds = mixed(60, (20, 20), {"joint": 1}, spread=0)
    ds.coords["subject"] = "sample", np.arange(60) // 3
    selection = ds.sifa.select_ranks(estimation="ml", groups="subject", n_folds=2, **options)
    assert ds.sifa.fit(ranks=selection, n_starts=1, tol=0.1).options["groups"] == "subject"


@pytest.mark.parametrize("sizes", ["depth", COUNTS["depth"].reset_coords(drop=True).rename(None)])
def test_likelihoods_and_size_factors_are_handed_on_too(sizes):
    fit = COUNTS.sifa.fit("x", likelihood=LINKED, size_factors={"a": sizes})
    xr.testing.assert_allclose(COUNTS.sifa.fit("x", ranks=fit).factors, fit.factors)
    one = COUNTS.sifa.fit("x", ranks=fit, likelihood={"a": "counts", "b": "gaussian"})
    assert one.options["likelihood"] == {"a": "counts", "b": "gaussian"}


ANALYSES = {
    "fit": {},
    "bootstrap": {"n_resamples": 2},
    "test_covariates": {"n_permutations": 1},
    "cross_validate": {"n_folds": 2},
}


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize(
    ("option", "value"),
    [("scale", "feature"), ("conditions", "orthogonal"), ("covariate_model", "lasso")],
)
def test_an_option_that_a_fit_does_not_hand_on_is_named_once(analysis, option, value):
    ds = mixed(40, (8, 8), {"joint": 1}, spread=0)
    quick = {"n_starts": 1, "tol": 0.1}
    fit = ds.sifa.fit("x", ranks=(1, 0, 0), **quick, **{option: value})

    def said(**options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            getattr(ds.sifa, analysis)("x", ranks=fit, **quick, **ANALYSES[analysis], **options)
        return [str(w.message) for w in caught if "another model" in str(w.message)]

    (message,) = said()
    assert f"made with {option}={value!r}, which" in message
    if (analysis, option) != ("test_covariates", "covariate_model"):  # It tests linear effects.
        assert not said(**{option: value})


def test_a_fits_own_ranks_are_taken_when_a_view_has_one_feature():
    ds = mixed(120, (40, 1), {"joint": 1})
    ds["b"].values[:] = np.random.default_rng(0).normal(ds["truth"], 0.5)
    fit = ds.sifa.fit()
    assert fit.ranks == {"joint": 1, "a": 0, "b": 0}
    again = ds.sifa.fit(ranks=fit.ranks, estimation="bayes")
    assert abs(xr.corr(again.factors, ds["truth"], "sample")) > 0.98
    with pytest.raises(ValueError, match=r"view 'b' 1 factors.*estimation='bayes'"):
        ds.sifa.fit(ranks=fit.ranks)


@pytest.mark.parametrize(
    ("ranks", "message"),
    [((1, 0, 1), "1 factors in 'b' alone"), ((5, 1, 0), "6 factors in 'a', 'b' alone")],
)
def test_a_prior_does_not_allow_a_factor_for_every_feature(ranks, message):
    ds = mixed(40, (5, 1))
    with pytest.raises(ValueError, match=message):
        ds.sifa.fit(ranks=ranks, estimation="bayes")
    with pytest.raises(ValueError, match=r"Lower its ranks\.$"):
        ds.sifa.fit(ranks=ranks)


@pytest.mark.parametrize("estimation", ["ml", "bayes"])
def test_max_rank_limits_every_view(estimation):
    ds = mixed(80, (30, 20), {"joint": 2, "a": 3, "b": 1}, spread=0)
    fit = ds.sifa.fit(estimation=estimation, max_rank=2, n_starts=1, tol=1e-4)
    assert [loadings.sizes["factor"] for loadings in fit.loadings.values()] == [2, 2]


def test_partly_shared_blocks_are_found_by_fit_and_on_request():
    blocks = {"joint": 1, ("a", "c"): 1, "b": 1}
    ds = mixed(100, (30, 20, 20), blocks)
    expected = {"joint": 1, "a+c": 1, "b": 1}
    assert blocks_of(ds.sifa.fit()) == blocks_of(ds.sifa.select_ranks(partial=True)) == expected
    assert set(ds.sifa.select_ranks().ranks) == {"joint", "a", "b", "c"}


def test_both_estimators_record_a_selection_alike(fit):
    one, other = fit.rank_selection, EQUAL.sifa.select_ranks("x")
    assert (one.estimation, other.estimation) == ("bayes", "ml")
    assert one.signal_ranks == other.signal_ranks and list(one.spectrum) == list(other.spectrum)
    for name in ("scores", "candidates", "spectrum"):
        assert set(getattr(one, name).coords) == set(getattr(other, name).coords)


@pytest.mark.parametrize("model", ["lasso", "spline", "kernel", "sparse_additive", Ridge()])
def test_every_covariate_model_finds_what_x_drives(model):
    fit = UNEQUAL.sifa.fit("x", covariate_model=model)
    assert fit.options["estimation"] == "bayes" and blocks_of(fit) == BLOCKS
    driven = fit.factor_means.var("sample") / fit.factors.var("sample")
    assert 0.35 < driven[0] < 0.7 and driven[1:].max() < 0.15
    np.testing.assert_allclose(
        fit.factor_variance, (fit.factors - fit.factor_means).var("sample"), 0.15
    )
    xr.testing.assert_allclose(fit.transform(UNEQUAL), fit.factors)


def test_effects_are_shrunk_term_by_term_and_in_the_covariates_units(fit):
    coefficients, scores = fit.coefficients.sel(factor="joint_1"), fit.factors.sel(factor="joint_1")
    slope = np.polyfit(UNEQUAL["x"], scores, 1)[0]
    assert 0.9 < coefficients[0] / slope < 1.01 and np.abs(coefficients[1:] / slope).max() < 0.1


def test_the_limits_apply_to_the_bound(fit):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        short = UNEQUAL.sifa.fit(["x", "site"], max_iter=2, tol=0)
    assert not short.converged and short.n_iter <= 2
    with pytest.warns(ConvergenceWarning):
        longer = UNEQUAL.sifa.fit(["x", "site"], max_iter=fit.n_iter + 5, tol=0)
    assert longer.history[-1] > fit.history[-1]


def test_small_individual_factors_are_counted_and_not_listed():
    with pytest.warns(UserWarning, match="no support to .* of the 14 factors"):
        fit = UNEQUAL.sifa.fit(ranks={"joint": 1, "a": 13}, estimation="bayes", tol=1e-2)
    shares = fit.variance_explained(by="factor").sel(view="a")
    small = shares["factor"].values[shares < 0.02]
    assert len(small) and "below 2% of their view" in fit.summary()
    for text in (fit.summary(), fit._repr_html_()):
        assert small[-1] not in text and shares["factor"].values[0] in text


def test_a_version_1_archive_says_to_fit_again_for_what_it_lacks():
    old = mvfa.open_result(ROOT / "io" / "v1" / "linear.nc")
    first = old.factors["factor"].values[0]
    for ask in (
        lambda: old.false_sign_rate,
        lambda: old.agreement,
        lambda: old.top_features(first, uncertainty=True),
    ):
        with pytest.raises(ValueError, match=r"version 1.*Fit the model again"):
            ask()
    assert old.options["estimation"] == "ml"
    shares = old.variance_explained(by="factor").sum("factor")
    np.testing.assert_allclose(shares, 1 - old.variance_explained().sel(source="noise"))
    for name, noise in old.feature_noise.items():
        assert float(noise.mean()) == pytest.approx(float(old.noise_variance.sel(view=name)))


def test_a_view_that_is_mostly_gaps_needs_a_prior_though_its_noise_is_equal():
    ds = mixed(80, (30, 60), spread=0)
    ds["b"] = ds["b"].where(np.random.default_rng(0).random((80, 60)) < 0.3)
    options = ds.sifa.fit().options
    assert (options["estimation"], options["estimation_reason"][:18]) == (
        "bayes",
        "'b' is mostly gaps",
    )
