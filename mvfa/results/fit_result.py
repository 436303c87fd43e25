"""The result of a fit: labelled arrays, and methods that only delegate."""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mvfa import io
from mvfa._messages import check_choice, listing
from mvfa._progress import ProgressOption
from mvfa._typing import Array
from mvfa.labels.design import Covariates
from mvfa.labels.feature_sets import Sets
from mvfa.labels.frames import Frame
from mvfa.labels.ranks import ranks_by_label
from mvfa.plot import FitPlots
from mvfa.results import stored_fit
from mvfa.results.covariate_test import CovariateTest
from mvfa.results.display import html, summary
from mvfa.results.display.plot_details import PlotDetails
from mvfa.results.effects import covariate_shares, partial_effects
from mvfa.results.findings import associations, diagnosis, enrichment, naming, reproducibility
from mvfa.results.findings.leading import Ranking
from mvfa.results.findings.top_features import top_features
from mvfa.results.model import Model, Training
from mvfa.results.prediction import covariate_prediction, new_samples, reconstruction
from mvfa.results.rank_selection import RankSelection, inheritance
from mvfa.results.report.findings import Findings
from mvfa.results.report.page import write_report


class _ByView(dict[str, xr.DataArray]):
    def __missing__(self, name: str) -> xr.DataArray:
        raise KeyError(f"Unknown view {name!r}; choose from {listing(self, 30)}.")


def _kept(values: Array | None, name: str) -> Array:
    if values is None:
        raise ValueError(
            f"This result comes from a version 1 archive, which does not hold what {name} needs. "
            "Fit the model again."
        )
    return values


@dataclass(frozen=True, eq=False, repr=False)
class SIFAResult:
    """A fitted SIFA model, made by ``ds.sifa.fit`` or `mvfa.open_result`.

    View k is ``means[k] + scales[k] * (factors @ loadings[k].T + noise)``, and each factor is
    its ``factor_means``, f(X), plus a normal deviation of variance ``factor_variance``. For
    counts and binary views that holds on the link scale: it is the logarithm of the expected count
    over the size factor, or the log-odds.

    A result is immutable. It keeps the labels and the covariates of its samples, but no
    reference to the views.

    Examples
    --------
    >>> import mvfa
    >>> ds = mvfa.datasets.load_nutrimouse()
    >>> fit = ds.sifa.fit(["genotype", "diet"], ranks=(2, 2, 2))
    >>> fit.factors.shape, fit.loadings["lipid"].shape
    ((40, 6), (21, 4))
    """

    _model: Model
    _training: Training
    _selection: RankSelection | None = None

    def _by_sample(self, name: str, values: Array, samples: Frame | None = None) -> xr.DataArray:
        samples = samples or self._training.samples
        return samples.label_with(self._model.factors(), values).rename(name)

    def _by_feature(self, field: str) -> dict[str, xr.DataArray]:
        views = self._model.views.items()
        return _ByView({n: v.features.label(getattr(v, field)).rename(n) for n, v in views})

    def _like_loadings(self, arrays: Iterable[Array]) -> dict[str, xr.DataArray]:
        found = _ByView()
        for k, ((name, view), values) in enumerate(
            zip(self._model.views.items(), arrays, strict=True)
        ):
            values = view.shown(values).reshape(*view.features.shape, values.shape[1])
            found[name] = view.features.label_with(self._model.factors(k), values).rename(name)
        return found

    @property
    def factors(self) -> xr.DataArray:
        """``(sample, factor)``: the posterior mean of each factor."""
        return self._by_sample("factors", self._training.factors)

    @cached_property
    def _leading(self) -> tuple[str, ...]:
        ranking = Ranking(self._model, self._training)
        return tuple(ranking.names(ranking.leading))

    @property
    def leading(self) -> list[str]:
        """The names of the factors worth reading, in the order of their shares summed over views.

        Each explains 2% of some view, or is shared and explains 0.5% of some view, or has an
        adjusted share of 25% from the covariates. The last rule needs that share, which a
        scikit-learn regressor and a version 1 archive do not give.
        """
        return list(self._leading)

    @property
    def factors_std(self) -> xr.DataArray:
        """``(sample, factor)``: the posterior standard deviation, given what each sample has."""
        return self._by_sample("factors_std", self._training.factors_std)

    @property
    def factor_means(self) -> xr.DataArray:
        """``(sample, factor)``: f(X), the part of each factor that the covariates drive."""
        return self._by_sample("factor_means", self._training.factor_means)

    @property
    def loadings(self) -> dict[str, xr.DataArray]:
        """By view, ``(*feature dims, factor)`` over the factors that touch the view."""
        return self._like_loadings(view.loadings for view in self._model.views.values())

    @property
    def means(self) -> dict[str, xr.DataArray]:
        """By view, the mean of each feature; NaN for one that was never observed."""
        return self._by_feature("mean")

    @property
    def scales(self) -> dict[str, xr.DataArray]:
        """By view, what each feature was divided by; all 1 unless ``scale=`` was given."""
        return self._by_feature("scale")

    @property
    def coefficients(self) -> xr.DataArray:
        """``(covariate, factor)`` in the covariates' own units, for linear and lasso models.

        Of a formula, these are the parametric terms. An interaction's columns are products of
        centred ones, so a main effect is the average over the covariates that it interacts with.
        """
        values, coding = self._model.function.coefficients, self._model.parametric_coding
        if values is None and self._model.formula is not None:
            raise AttributeError(
                "Smooth and random terms have no coefficients; use partial_effect(term)."
            )
        if values is None:
            raise AttributeError(
                f"The {self.options['covariate_model']['name']} covariate model has no "
                "coefficients; use partial_effect(term)."
            )
        return (
            coding.frame().label_with(self._model.factors(), values.copy()).rename("coefficients")
        )

    @property
    def factor_variance(self) -> xr.DataArray:
        """``(factor,)``: the variance that the covariates leave, the diagonal of Sigma."""
        return self._model.factors().label(self._model.factor_variance).rename("factor_variance")

    @property
    def noise_variance(self) -> xr.DataArray:
        """``(view,)``: the mean of `feature_noise`, after any scaling."""
        coords = {"view": list(self._model.views)}
        return xr.DataArray(self._model.noise_variance, coords, "view", "noise_variance")

    @property
    def feature_noise(self) -> dict[str, xr.DataArray]:
        """By view, each feature's noise variance, after any scaling.

        Under ``estimation="ml"`` a view's features all have the same. For counts it is alpha in
        the variance mu + alpha mu^2. It is NaN in a binary view, and for a constant feature.
        """
        found = _ByView()
        for (name, view), shared in zip(
            self._model.views.items(), self._model.noise_variance, strict=True
        ):
            values = np.where(view.used, shared, np.nan) if view.noise is None else view.noise
            found[name] = view.features.label(values).rename(name)
        return found

    @property
    def sample_noise(self) -> xr.DataArray:
        """``(sample, view)``: a sample's noise variance, relative to a usual sample's.

        A sample above 1 counts for that much less in the fit. It is NaN where the view is absent,
        and 1 in views that are not Gaussian, under ``estimation="ml"`` and with ``robust=False``.
        """
        values = diagnosis.check_screened(self._training, "sample_noise")
        labelled = self._training.samples.label_with(self._model.view_frame(), values)
        return labelled.rename("sample_noise")

    @property
    def gross_entries(self) -> pd.DataFrame:
        """The entries that were set aside, as far outside their feature's other values.

        The columns are ``view``, ``sample``, ``feature``, ``value``, and the value that the fit
        ``expected``. It is empty under ``estimation="ml"`` and with ``robust=False``.
        """
        diagnosis.check_screened(self._training, "gross_entries")
        return diagnosis.gross_table(self._model, self._training)

    def diagnose(self, ds: xr.Dataset) -> pd.DataFrame:
        """A row for each doubtful view of a sample, the worst first. ``ds`` is the data of the fit.

        The columns are ``sample``, ``view``, ``finding``, ``p_adjusted`` and ``matches``. The
        finding is ``"noisy"`` for a view that the factors fit far worse than usual, ``"extreme"``
        for one that lies alone far out on a factor, and ``"mismatch"`` for one that disagrees with
        the sample's other views. ``matches`` then names the sample that it suits better, as after
        a swap of labels. The p-values are adjusted for all tests, and those below 0.05 are listed.
        """
        doubts, _ = diagnosis.diagnose(self._model, self._training, ds)
        return diagnosis.as_table(self._model, self._training, doubts)

    @property
    def false_sign_rate(self) -> dict[str, xr.DataArray]:
        """By view, like `loadings`: the probability that a loading is zero or of the other sign.

        Of the loadings below 0.05, fewer than 5% should have the wrong sign. Under
        ``estimation="ml"`` the prior is flat, so it is at most 0.5.
        """
        rates = (
            _kept(view.false_sign_rate, "false_sign_rate") for view in self._model.views.values()
        )
        return self._like_loadings(rates)

    @property
    def agreement(self) -> xr.DataArray:
        """``(factor, view)``: how well a view agrees with the others on a shared factor.

        It is the correlation between the factor as that view sees it alone and as the other views
        do, over up to 2,000 of the samples that both have. It is NaN outside the factor's block,
        and for individual factors.
        """
        values = _kept(self._training.agreement, "agreement")
        return (
            self._model.factors().label_with(self._model.view_frame(), values).rename("agreement")
        )

    @property
    def size_factors(self) -> dict[str, xr.DataArray]:
        """For each view of counts, ``(sample,)``: what multiplies a sample's expected counts.

        They are relative to the median depth, which a sample that lacks the view is given.
        """
        offsets, found = self._training.offsets, _ByView()
        for k, (name, view) in enumerate(self._model.views.items()):
            if view.depth is not None and offsets is not None:
                found[name] = self._training.samples.label(np.exp(offsets[:, k])).rename(name)
        return found

    @property
    def ranks(self) -> dict[str, int]:
        """The number of factors in each block."""
        return ranks_by_label(self._model.blocks, list(self._model.views))

    @property
    def rank_selection(self) -> RankSelection | None:
        """With ``ranks="auto"``, what was tried and why these ranks won."""
        return self._selection

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the observed entries at the estimate, in the data's own units.

        With counts or binary views it is Laplace's approximation.
        """
        return self._training.log_likelihood

    @property
    def history(self) -> xr.DataArray:
        """``(iteration,)``: the log-likelihood after each accepted step of the kept start.

        A streamed fit has one entry for each pass, and a tuned covariate model one for each round.
        Under ``estimation="bayes"`` it is the variational bound, from when the blocks were settled.
        """
        values = self._training.history
        return xr.DataArray(values, {"iteration": np.arange(len(values))}, "iteration", "history")

    @property
    def converged(self) -> bool:
        """Whether the fit met its tolerance."""
        return self._training.converged

    @property
    def n_iter(self) -> int:
        """The E-steps of the kept start, rejected trial steps included."""
        return self._training.n_iter

    @property
    def n_passes(self) -> int:
        """How many times the fit read chunked data in full; 0 for data in memory."""
        return self._training.n_passes

    @property
    def options(self) -> dict[str, Any]:
        """The options of the fit, as plain values."""
        return copy.deepcopy(dict(self._training.options))

    def _inheritance(self, ds: xr.Dataset) -> dict[str, Any]:
        """The options that come along when this fit is given as ``ranks``."""
        options = inheritance(self._training.options)
        for name, coordinate in self._training.options.get("size_factors", {}).items():
            if coordinate not in ds.variables:
                stored = {name: self.size_factors[name].reset_coords(drop=True).rename(None)}
                options["size_factors"] = (options["size_factors"] or {}) | stored
        return options

    def _infer(
        self, ds: xr.Dataset, covariates: Covariates, imputing: bool = False
    ) -> new_samples.Inference:
        return new_samples.infer(self._model, self._training, ds, covariates, imputing)

    def transform(self, ds: xr.Dataset, covariates: Covariates = None) -> xr.DataArray:
        """The posterior mean factors of any samples, ``(sample, factor)``.

        Features are matched by label. ``ds`` may be chunked, have gaps, or lack whole views,
        and may be one sample, as from ``ds.sel(sample="a")``.
        The covariates are looked up in ``ds`` by name unless they are given. Those that are
        absent, or have gaps, are integrated out, with a warning.
        """
        found = self._infer(ds, covariates)
        return self._by_sample("factors", found.findings["factors"], found.samples)

    def score(self, ds: xr.Dataset, covariates: Covariates = None) -> float:
        """The total log-likelihood of any samples; the arguments are those of `transform`."""
        return float(self._infer(ds, covariates).findings["log_likelihood"][0])

    def impute(
        self, ds: xr.Dataset, covariates: Covariates = None, *, shrink: bool = True
    ) -> xr.Dataset:
        """``ds`` with its gaps filled and its absent views added; observed values are untouched.

        With ``shrink=False`` a gap gets its conditional mean under the fitted model. The
        default predicts better. Under ``estimation="bayes"`` it allows for the loadings'
        uncertainty, and predicts an absent view by a ridge regression on the others. Counts and
        binary values get their expected values.
        """
        return new_samples.impute(self._model, ds, self._infer(ds, covariates, shrink), shrink)

    def predict(self, covariates: Covariates, *, shrink: bool = True) -> xr.Dataset:
        """The views expected from covariates alone, feature means included.

        ``covariates`` is a DataFrame, Series, Dataset or DataArray that holds the fitted terms.
        One that is absent, or has gaps, is averaged over, with a warning.
        """
        return new_samples.predict(self._model, self._training, covariates, shrink)

    def predict_covariate(
        self, ds: xr.Dataset, term: str, covariates: Covariates = None
    ) -> xr.DataArray:
        """What the views and the other covariates of any samples say of one term.

        A categorical term gives ``(sample, level)`` probabilities, and a numeric one ``(sample,)``
        posterior means. Any value of the term in ``ds`` is ignored. The other arguments are those
        of `transform`.
        """
        return covariate_prediction.predict(self._model, self._training, ds, term, covariates)

    def inverse_transform(self, factors: xr.DataArray, *, shrink: bool = True) -> xr.Dataset:
        """The views expected from any factor values, feature means included.

        ``factors`` is like `factors`. A factor that it leaves out counts as 0, and counts are
        those of a sample of median depth.
        """
        scores, samples = reconstruction.scores_of(self._model, self._training, factors)
        return reconstruction.fitted_views(self._model, scores, samples, shrink, with_mean=True)

    def reconstruct(
        self, part: str = "signal", shrink: bool = True, *, factors: Iterable[str] | None = None
    ) -> xr.Dataset:
        """The fitted views, or a part of them, in the data's own units; lazy when large.

        Parameters
        ----------
        part
            ``"signal"`` is the whole fit, comparable with the data. The others are deviations
            from `means`, and add up to it in two ways: ``"joint"`` + ``"partial"`` +
            ``"individual"``, or ``"covariate"`` + ``"random"``. For counts and binary views the
            signal is the expected value, and the other parts are on the link scale.
        shrink
            Shrink each view's fitted singular values, which lowers the error when features
            outnumber samples. ``False`` gives the paper's estimate. The Bayesian estimator's
            loadings are shrunk already.
        factors
            The names of the factors to use; by default all.
        """
        kept = None if factors is None else reconstruction.marked(self._model, factors)
        return reconstruction.reconstruct(self._model, self._training, part, shrink, kept)

    def variance_explained(self, by: str = "source") -> xr.DataArray:
        """``(view, source)``: shares of each view's sum of squares, which add up to 1.

        The sources are ``joint``, ``partial`` (if any), ``individual`` and ``noise``. For counts
        and binary views the shares are of the deviance.

        Parameters
        ----------
        by
            ``"factor"`` gives ``(view, factor)`` instead, with 0 outside a factor's block. For
            a fit with ``groups=``, ``"group"`` gives ``(group, view, factor)``: shares of each
            group's own sum of squares about the overall means, and NaN where it lacks the view.
        """
        check_choice("by", by, ["source", "factor", "group"])
        if by == "group":
            return covariate_shares.by_group(self._model, self._training)
        if by == "factor":
            shares = self._model.view_frame().label_with(
                self._model.factors(), self._training.factor_shares
            )
            return shares.rename("variance_explained")
        return self._model.by_source(self._training.shares)

    def covariate_effects(self, by: str = "block") -> xr.Dataset:
        """Over ``(block, term)``: how much of each block's variance each term drives.

        ``share`` is the fitted figure, as in the paper. ``adjusted_share`` is the one to report:
        it estimates the share in new samples, and is 0 on average for a term without an effect, so
        it can be negative. It is NaN for a scikit-learn regressor, whose freedom is unknown. The
        order of the terms does not matter, and the term ``unexplained`` completes each row to 1.

        Parameters
        ----------
        by
            ``"factor"`` gives ``(factor, term)`` instead.
        """
        check_choice("by", by, ["block", "factor"])
        if by == "factor":
            _kept(self._training.agreement, 'by="factor"')
        covariate_shares.warn_of_few_counts(self._model, self._training)
        return covariate_shares.Effects(self._model, self._training, by).table()

    def reproducibility(
        self, ds: xr.Dataset, n_resamples: int = 20, *, progress: ProgressOption = "auto"
    ) -> xr.Dataset:
        """Whether the factors, and the share of each view that is shared, come again.

        The whole fit, with its search for the blocks, is run again on random subsamples of 80% of
        the samples, or of the groups. It takes about ``n_resamples`` times as long as the fit did.
        Ranks that were given stay as they are.

        Parameters
        ----------
        ds
            The data of the fit. The covariates and the options are the fit's own.
        n_resamples
            The number of subsamples.
        progress
            As for ``ds.sifa.fit``.

        Returns
        -------
        xarray.Dataset
            ``recurrence`` ``(factor,)`` is the median correlation of a factor with its best match
            in a subsample, and ``in_view`` ``(factor, view)`` says how often that match loads on
            each view. ``shared`` ``(view,)`` is the share of a view's variance that the fit calls
            shared, and ``lower`` and ``upper`` are the ends of its 95% interval.
        """
        return reproducibility.reproducibility(
            self._model, self._training, ds, n_resamples, progress
        )

    def top_features(
        self,
        factor: str,
        n: int = 10,
        *,
        uncertainty: bool = False,
        views: str | Iterable[str] | None = None,
        label: str | None = None,
    ) -> pd.DataFrame:
        """The ``n`` largest loadings of a factor by size, over all its views or the named ones.

        The columns are ``view``, ``feature`` and ``loading``; ``uncertainty=True`` adds the
        ``false_sign_rate``. ``label`` names a coordinate of the features, such as their symbols,
        which becomes the last column. Under ``estimation="bayes"`` a loading's size is measured in
        standard deviations of its feature, so that views in different units compete fairly.
        """
        for view in self._model.views.values() if uncertainty else ():
            _kept(view.false_sign_rate, "uncertainty=True")
        return top_features(self._model, factor, n, uncertainty, views, label)

    def rename(self, mapping: Mapping[str, str]) -> "SIFAResult":
        """A copy with other names for some factors, as in ``fit.rename({"joint_1": "diet"})``.

        The coordinate ``block`` stays. Archives keep the names, and ``ranks=fit`` carries them.
        """
        return replace(self, _model=naming.renamed(self._model, mapping))

    def flip(self, names: str | Iterable[str]) -> "SIFAResult":
        """A copy in which some factors, their loadings and their effects have the other sign.

        A factor's sign is arbitrary, so the fitted views stay. ``ranks=fit`` carries the signs.
        """
        model, training = naming.flipped(self._model, self._training, names)
        return replace(self, _model=model, _training=training)

    def associate(
        self,
        ds: xr.Dataset,
        variables: Covariates = None,
        *,
        adjust: Covariates = None,
        survival: tuple[str, str] | None = None,
        factors: Iterable[str] | None = None,
    ) -> xr.Dataset:
        """Test which variables of the samples each factor follows.

        A test leaves out the samples that lack the variable, or all of the factor's views. It
        respects the fit's ``groups``.

        Parameters
        ----------
        ds
            The data of the fit.
        variables
            Names in ``ds``, or a table. By default, all along the samples that can be tested.
        adjust
            Variables to hold fixed in every test.
        survival
            The names of the time of follow-up, and of the event, which is 1 or 0. This adds the
            variable ``"survival"``, and needs the ``statistics`` extra.
        factors
            Names; by default `leading`.

        Returns
        -------
        xarray.Dataset
            Over ``(variable, factor)``: ``effect``, ``r_squared``, ``p_value``, ``p_adjusted`` for
            the whole table, and ``n``. The coordinate ``kind`` names the test. The effect is in
            standard deviations of the factor: for one of a ``numeric`` or an ``ordered`` variable,
            or between the levels of a ``binary`` one. For a ``categorical`` one it is the
            correlation ratio, and for ``survival`` the log hazard ratio of one standard deviation.
        """
        arguments = ds, variables, adjust, survival, factors
        return associations.associate(self._model, self._training, *arguments)

    def enrichment(
        self,
        ds: xr.Dataset,
        sets: Sets,
        view: str,
        *,
        factors: Iterable[str] | xr.DataArray | None = None,
        label: str | None = None,
    ) -> xr.Dataset:
        """Test which sets of features follow each factor more than the view's other features do.

        Parameters
        ----------
        ds
            The data of the fit.
        sets
            A GMT file, plain or gzipped, or a mapping from each set's name to its members. A set
            with fewer than three of the view's features is left out.
        view
            The view whose features the sets name.
        factors
            Names, by default `leading`; or any scores along the samples.
        label
            The coordinate of the features that the sets use, if not their identifiers.

        Returns
        -------
        xarray.Dataset
            Over ``(feature_set, factor)``: the ``score``, which is positive if the set rises with
            the factor; ``p_value``; ``p_adjusted`` within each factor; and ``drivers``, the five
            members that follow it most. ``size`` counts each set's features, and the attribute
            ``matched`` says how many names matched.
        """
        return enrichment.enrichment(self._model, self._training, ds, sets, view, factors, label)

    def report(
        self,
        path: str | os.PathLike[str],
        ds: xr.Dataset | None = None,
        *,
        reproducibility: xr.Dataset | None = None,
        associations: xr.Dataset | None = None,
        enrichment: xr.Dataset | Sequence[xr.Dataset] | None = None,
        test: CovariateTest | None = None,
        label: str | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write one HTML file for a collaborator, which needs no network. It needs matplotlib.

        Parameters
        ----------
        path
            An earlier report there is replaced; any other file only with ``overwrite=True``.
        ds
            The data of the fit. With them the report shows the measured values and the doubtful
            samples, and tests the samples' variables unless ``associations`` is given.
        reproducibility, associations, enrichment, test
            What `reproducibility`, `associate`, `enrichment` (for one view, or a list for several)
            and ``ds.sifa.test_covariates`` have returned for this fit. Those of another fit are
            refused, and so are associations and enrichments from before a `flip`.
        label
            The coordinate of the features to show in place of their identifiers.
        """
        findings = Findings.checked(
            self, ds, reproducibility, associations, enrichment, test, label
        )
        write_report(findings, path, overwrite)

    @property
    def _details(self) -> PlotDetails:
        return PlotDetails(self._model, self._training)

    @property
    def plot(self) -> FitPlots:
        """Pictures of the fit, such as ``fit.plot.overview()``; they need matplotlib."""
        return FitPlots(self)

    def partial_effect(self, term: str, *, n_points: int = 100) -> xr.DataArray:
        """``(term, factor)``: each factor's mean along one term, averaged over the others.

        A numeric term is sampled at ``n_points`` across its range, and a categorical one at its
        levels. A 2-D term gives ``(covariate, point, factor)``, with the coordinate ``value``;
        one of its columns can be named instead, as in ``"genotype[PC1]"``.

        After a fit with a formula, ``term`` is one of its terms or covariates. The result has a
        dimension for each covariate of the term, so ``"s(week, by=arm)"`` gives a curve for each
        arm and ``"s(x, y)"`` a map. The coordinates ``lower`` and ``upper`` hold a 95% band.
        """
        return partial_effects.partial_effect(self._model, self._training, term, n_points)

    def summary(self) -> str:
        """The fit in a few tables of text."""
        return summary.summary(self._model, self._training, self._selection)

    def to_datatree(self) -> xr.DataTree:
        """The result as the tree that `to_netcdf` writes."""
        return io.to_datatree(stored_fit.pack(self._model, self._training, self._selection))

    def to_netcdf(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save to one netCDF-4 file, atomically; `mvfa.open_result` reads it back."""
        packed = stored_fit.pack(self._model, self._training, self._selection)
        io.write(packed, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return summary.headline(self._model, self._training)

    def _repr_html_(self) -> str:
        return html.render(self._model, self._training)
