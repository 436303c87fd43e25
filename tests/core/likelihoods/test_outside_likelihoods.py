"""A likelihood is one class: these are added from outside, and all of the product takes them."""

import numpy as np
import pytest
import xarray as xr
from mixed_views import BLOCKS, blocks_of, mixed, recovery, shrink_the_pilot
from scipy import special
from toy import chunked, with_gaps

import mvfa
from mvfa.core.likelihoods import LIKELIHOODS
from mvfa.core.likelihoods.gaussian import Gaussian
from mvfa.core.likelihoods.likelihood import Dispersion, Expansion, Likelihood

pytestmark = pytest.mark.filterwarnings("error")


class SlowGaussian(Gaussian):
    """The same model, which does not let on that its weights are constant."""

    name = "slow"
    constant_weight = False


class Student(Likelihood):
    """A feature has two parameters: a precision t, and degrees of freedom d."""

    name = "student"
    identity_link = True
    standardised = True

    def start(self, margins, unit):
        return np.zeros(len(unit)), Dispersion(self.parameter(np.ones(len(unit))))

    def expand(self, values, observed, predictor, variance, parameter):
        """By Jensen, l(m, s) = -(d + 1) log(1 + t ((y - m)^2 + s) / d) / 2."""
        precision, dof = parameter.T
        observed = 1 if observed is None else observed
        residual = values - predictor
        squares = residual**2 + (0 if variance is None else variance)
        bound = -(dof + 1) / 2 * np.log1p(precision * squares / dof) * observed
        weight = (dof + 1) * precision / (dof + precision * squares) * observed
        statistics = np.sum(weight * squares, axis=0)[:, None]
        return Expansion(bound.sum(axis=0), weight * residual, weight, statistics)

    def refit(self, old, margins, unit, expected, statistics):
        precision, dof = old.parameter.T
        parameter = np.column_stack([precision * margins.count / statistics[:, 0], dof])
        constant = margins.count @ self.normaliser(np.zeros(len(dof)), parameter)
        return Dispersion(parameter, (), float(constant))

    def noise(self, parameter):
        return 1 / parameter[:, 0]

    def parameter(self, noise):
        return np.column_stack([1 / noise, np.full(len(noise), 3.0)])

    def normaliser(self, values, parameter):
        precision, dof = parameter.T
        return np.log(precision / dof) / 2 - special.betaln(dof / 2, 0.5) + 0 * values


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    for likelihood in (SlowGaussian(), Student()):
        monkeypatch.setitem(LIKELIHOODS, likelihood.name, likelihood)


def heavy_tailed():
    """View a has noise with 3 degrees of freedom, and is far from a mean of 0 and a scale of 1."""
    ds = mixed(n=150, sizes=(60, 20), spread=0.3)
    noise = np.random.default_rng(1).standard_t(3, ds["a"].shape)
    return ds.assign(a=1000 + 30 * (ds["a"] + noise))


def test_a_gaussian_with_varying_weights_gives_the_gaussian_results():
    ds = with_gaps(mixed(), scattered=0.1)
    kinds = [{"a": kind, "b": kind} for kind in ("slow", "gaussian")]
    slow, usual = (ds.sifa.fit("x", likelihood=x, estimation="bayes") for x in kinds)
    assert slow.converged and blocks_of(slow) == blocks_of(usual) == BLOCKS
    assert xr.corr(slow.factors, usual.factors, "sample").min() > 0.999
    np.testing.assert_allclose(slow.feature_noise["a"], usual.feature_noise["a"], rtol=0.02)
    np.testing.assert_allclose(slow.variance_explained(), usual.variance_explained(), atol=0.005)
    np.testing.assert_allclose(slow.log_likelihood, usual.log_likelihood, atol=1.0)
    np.testing.assert_allclose(slow.impute(ds)["a"], usual.impute(ds)["a"], atol=0.05)
    scores = [
        ds.sifa.cross_validate("x", likelihood=x, estimation="bayes", n_folds=3).mean()
        for x in kinds
    ]
    assert scores[1] > 0.3 and abs(scores[0] - scores[1]) < 0.01


@pytest.mark.parametrize("scale", [None, "feature"])
def test_a_likelihood_with_two_parameters_fits_scores_and_imputes(scale, tmp_path):
    whole = heavy_tailed()
    ds = with_gaps(whole, scattered=0.1)
    fit = ds.sifa.fit("x", likelihood={"a": "student"}, scale=scale)
    assert fit.converged and blocks_of(fit) == BLOCKS and recovery(fit, ds["truth"]) > 0.9
    xr.testing.assert_allclose(fit.transform(ds), fit.factors, atol=1e-6)
    gaps = ds["a"].isnull()
    error = abs(fit.impute(ds)["a"] - whole["a"]).where(gaps).mean()
    assert error < 0.85 * abs(ds["a"].mean("sample") - whole["a"]).where(gaps).mean()

    # One wild entry hardly moves a sample's factors, which shows that they are scored by it.
    wild = ds.isel(sample=[0]).copy(deep=True)
    wild["a"].values[0, np.nanargmax(abs(fit.loadings["a"].values[:, 0] + 0 * wild["a"][0]))] += 1e5
    moved = abs(fit.transform(wild) - fit.factors[:1]) / fit.factors.std("sample")
    assert moved.max() < 0.3

    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(mvfa.open_result(tmp_path / "fit.nc").impute(ds), fit.impute(ds))


def test_it_streams_and_cross_validates(monkeypatch):
    ds = heavy_tailed()
    options = {"likelihood": {"a": "student"}}
    held = ds.sifa.fit("x", **options)
    assert ds.sifa.cross_validate("x", n_folds=3, **options).sel(view="a").mean() > 0.15
    shrink_the_pilot(monkeypatch)
    streamed = chunked(ds, 80, 40).sifa.fit("x", **options)
    assert "The search saw" in streamed.rank_selection.reason
    assert streamed.converged and blocks_of(streamed) == BLOCKS
    assert np.abs(xr.corr(streamed.factors, held.factors, "sample")).min() > 0.99


def test_an_archive_names_the_likelihood_that_is_lacking(monkeypatch, tmp_path):
    mixed().sifa.fit(likelihood={"a": "student"}).to_netcdf(tmp_path / "fit.nc")
    monkeypatch.delitem(LIKELIHOODS, "student")
    with pytest.raises(ValueError, match="likelihood 'student', which is not part of"):
        mvfa.open_result(tmp_path / "fit.nc")
