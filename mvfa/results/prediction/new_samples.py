"""A fitted model applied to any samples: their factors, their likelihood, and their gaps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import listing, warn
from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa.core.likelihoods.censored import DETECTED, NOT_DETECTED
from mvfa.core.missing_covariates.integration import Unknown
from mvfa.core.missing_covariates.levels import LEAST_LEVELS, UnknownLevels
from mvfa.core.scoring.sample_model import Findings
from mvfa.core.screening.limits import Limits
from mvfa.engines.jobs.depth import estimated_size_factors
from mvfa.engines.jobs.dirty import gross_entries, has_values, with_non_detects
from mvfa.engines.jobs.projections import FittedView
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source
from mvfa.io.classic import check_sources
from mvfa.labels.design import Covariates, design_for, has_any_term, samples_of
from mvfa.labels.frames import Frame
from mvfa.labels.groups import many_levels
from mvfa.labels.rows import densified
from mvfa.labels.samples import check_samples, with_sample_dim
from mvfa.labels.size_factors import check_size_factors, size_factors_for
from mvfa.labels.sources import HIDDEN, LabelledSource, naming_culprits
from mvfa.labels.views import as_view
from mvfa.results.model import Model, Training, ViewModel
from mvfa.results.prediction.absent_views import predicted_scores
from mvfa.results.prediction.reconstruction import (
    expected_values,
    fitted_view,
    fitted_views,
    given_detection,
)


@dataclass(frozen=True)
class Inference:
    samples: Frame
    design: Array
    findings: Findings
    views: dict[str, tuple[xr.DataArray, Array]]
    """The views that were given, and the fitted position of each of their features."""
    unknown: Unknown | None


def infer(
    model: Model,
    training: Training,
    ds: xr.Dataset,
    covariates: Covariates,
    imputing: bool = False,
    hidden: str | None = None,
) -> Inference:
    """``imputing`` asks for all that the best prediction of gaps and absent views needs.

    The term ``hidden`` counts as unknown, and asks for all that its prediction needs.
    """
    sample_dim = training.options["sample_dim"]
    ds = with_sample_dim(ds, sample_dim)
    covariates = with_sample_dim(covariates, sample_dim)
    check_samples(ds, sample_dim)
    check_sources(ds)
    design, unknown = _covariates(model, training, ds, covariates, hidden)
    means = model.function(design)
    given = {str(name): array for name, array in ds.data_vars.items()}
    views, sources = {}, {}
    for name, view in model.views.items():
        if name not in given:
            continue
        array = as_view(given[name], sample_dim)
        if {*array.dims[1:]} != {*view.features.dims}:
            raise ValueError(
                f"View {name!r} has the feature dimensions {listing(array.dims[1:])}, but was "
                f"fitted with {listing(view.features.dims)}."
            )
        array = array.transpose(sample_dim, *view.features.dims)
        views[name] = array, view.features.locate(array)
        sources[name] = LabelledSource.of(name, array)
    if not views:
        raise ValueError(
            f"The Dataset has none of the fitted views {listing(model.views, 30)}. For samples "
            "with covariates alone, use predict."
        )
    known = {*model.views, *model.coding.terms}
    strangers = [
        n for n, x in given.items() if n not in known and x.ndim > 1 and sample_dim in x.dims
    ]
    if strangers and len(views) < len(model.views):
        absent = listing(name for name in model.views if name not in views)
        warn(f"The views {absent} are treated as missing, and {listing(strangers)} is ignored.")
    samples = Frame.of(ds, (sample_dim,), scalars=True)
    fitted: list[FittedView | None] = [None] * len(model.views)
    imputing &= model.uncertainty is not None
    with Progress("auto", "SIFA") as bar, naming_culprits(list(sources.values()), samples):
        runner = Runner(bar)
        for k, name in enumerate(model.views):
            if name in views:
                source, at = sources[name].source, views[name][1].ravel()[sources[name].order]
                offset = _offset(model, training, k, ds, source, at, runner)
                source = edited(model.views[name], source, at, runner)
                fitted[k] = model.views[name].aligned_with(source, at, offset)
        in_detail = hidden is not None or (imputing and len(model.views) > 1)
        detailed = np.ones(len(means), bool) if in_detail else None
        findings = model.infer(fitted, means, runner, detailed, imputing, unknown)
    return Inference(samples, findings.get("design", design), findings, views, unknown)


def edited(view: ViewModel, source: Source, positions: Array, runner: Runner) -> Source:
    """New samples as the fit saw its own: non-detects marked, and gross entries set aside."""
    used = view.used[positions] & (positions >= 0)
    if view.kind.gaps_are_low:
        return with_non_detects(source, has_values(source, used, runner))
    if view.limits is None:
        return source
    limits = Limits(
        np.where(used, view.limits.low[positions], -np.inf),
        np.where(used, view.limits.high[positions], np.inf),
    )
    return gross_entries(source, limits, runner).set_aside_in(source)


def _covariates(
    model: Model,
    training: Training,
    ds: xr.Dataset,
    covariates: Covariates,
    hidden: str | None = None,
) -> tuple[Array, Unknown | None]:
    """The design, with a mean in each gap, and what is needed to integrate the gaps out."""
    coding = model.coding
    subjects = [*many_levels(coding), str(training.options.get("groups") or "")]
    design = design_for(ds, covariates, coding, training.options["sample_dim"], hidden, subjects)
    if not (mask := np.isnan(design)).any():
        return design, None
    wanted = np.array([term == hidden for term in coding.columns.terms])
    of_levels = np.isin(np.arange(len(wanted)), coding.level_columns)
    if (new := mask & of_levels).any():
        warn(
            f"{coding.count_gaps(new)} A level that is missing, or that the fit has not seen, "
            "counts as a new one: its random effect is integrated out."
        )
    if (others := mask & ~wanted & ~of_levels).any():
        warn(
            f"{coding.count_gaps(others)} They are integrated out, over their distribution in the "
            "training samples."
        )
    first = int(wanted.argmax()) if wanted.any() else -1
    distribution = coding.distribution(training.design, training.unknown, first)
    design = np.where(mask, distribution.centre, design)
    keep_evidence = hidden is not None
    # Only a categorical covariate has several columns.
    many = [x for x in coding.positions if len(x) >= LEAST_LEVELS and mask[:, x].any()]
    if many and model.function.coefficients is not None and model.formula is None:
        parts = design, mask, distribution, model.function, keep_evidence
        return design, UnknownLevels(*parts, columns=max(many, key=len))
    return design, model.unknown(design, mask, distribution, keep_evidence)


def predict(model: Model, training: Training, covariates: Covariates, shrink: bool) -> xr.Dataset:
    """The views expected from covariates alone. A link is averaged over what those leave open."""
    sample_dim = training.options["sample_dim"]
    covariates = with_sample_dim(covariates, sample_dim)
    ds = samples_of(covariates, sample_dim)
    check_samples(ds, sample_dim)
    if (terms := model.coding.terms) and not has_any_term(ds, covariates, model.coding, sample_dim):
        raise ValueError(f"The fit needs the covariates {listing(terms)}, or some of them.")
    design, unknown = _covariates(model, training, ds, covariates)
    means = model.function(design)
    variance = np.tile(model.factor_variance, (len(means), 1))
    for rows, mixture in () if unknown is None else unknown.mixtures(means.shape[1]):
        means[rows] = mixture.means
        variance[rows] += mixture.variances
    samples = Frame.of(ds, (sample_dim,), scalars=True)
    return fitted_views(
        model, means, samples, shrink, True, std=np.sqrt(variance) if shrink else None
    )


def _offset(
    model: Model,
    training: Training,
    k: int,
    ds: xr.Dataset,
    source: Source,
    positions: Array,
    runner: Runner,
) -> Array | None:
    """The log size factors of a view of counts, found as they were for the training samples."""
    name, sample_dim = source.name, training.options["sample_dim"]
    if (depth := model.views[name].depth) is None:
        return None
    if depth.abundance is not None:
        abundance = depth.abundance[positions] * (positions >= 0) / depth.median
        return np.log(estimated_size_factors(source, abundance, runner)[0] / depth.median)
    if depth.coordinate in ds.variables:
        sizes = size_factors_for(name, depth.coordinate, ds, sample_dim) / depth.median
    else:
        sizes = stored_size_factors(model, training, k).reindex(ds.get_index(sample_dim))
        if sizes.isna().any() or (
            sample_dim not in ds.indexes and sizes.shape != training.samples.shape
        ):
            raise ValueError(
                f"View {name!r} was fitted with given size factors, so new samples need theirs, as "
                + (
                    f"the coordinate {depth.coordinate!r}."
                    if depth.coordinate
                    else "a coordinate. "
                    "Those of the fit had no name; fit again with a named coordinate."
                )
            )
        if sample_dim not in ds.indexes:
            warn(
                f"The samples have no labels and no size factors for view {name!r}, so they get "
                "those of the training samples, in order. If they are other samples, that is wrong."
            )
    ones = np.ones(source.shape[1])
    wanting = ~(sizes > 0).to_numpy() | np.isinf(sizes.to_numpy())
    if wanting.any():  # Only a sample that lacks the view may lack a size factor.
        check_size_factors(name, sizes, estimated_size_factors(source, ones, runner)[1])
    return np.log(np.where(wanting, 1.0, sizes))


def stored_size_factors(model: Model, training: Training, k: int) -> pd.Series:
    """Those of the training samples, by label, relative to their median."""
    assert training.offsets is not None
    labelled = training.samples.label(np.exp(training.offsets[:, k]))
    return pd.Series(labelled.values, labelled.get_index(labelled.dims[0]))


def impute(model: Model, ds: xr.Dataset, found: Inference, shrink: bool) -> xr.Dataset:
    ds = with_sample_dim(ds, str(found.samples.dims[0]))
    filled, findings = ds.copy(), found.findings
    names = {str(name): name for name in ds.data_vars}
    factors = findings.get("cautious", findings["factors"])
    for k, (name, view) in enumerate(model.views.items()):
        scores, present = factors[:, model.layout.of_view[k]], findings["present"][:, k]
        if "alone0" in findings and not present.all():
            scores = predicted_scores(model, k, found.design, findings, scores)
        offset = findings["offsets"][:, k] * present
        std = findings["factors_std"][:, model.layout.of_view[k]] if shrink else None
        if name not in found.views:
            filled[name] = fitted_view(view, scores, found.samples, shrink, True, std=std)
            continue
        array, positions = found.views[name]
        if array.dtype.kind != "f":
            continue
        known = densified(array.data)
        chunks = getattr(known, "chunks", None)
        guess = expected_values(view, scores, positions, shrink, offset, std, chunks, known.dtype)
        if view.kind.gaps_are_low:
            outcome = np.where(present, NOT_DETECTED, np.nan)
            if HIDDEN in array.encoding:  # Cross-validation scores only values that it had.
                outcome[:] = DETECTED
            guess = given_detection(view, guess, positions, outcome)
        values = np.where(np.isnan(known), guess, known)
        complete = array.variable.copy(deep=False, data=values)
        filled[names[name]] = complete.drop_encoding().transpose(*ds[names[name]].dims)
    return filled
