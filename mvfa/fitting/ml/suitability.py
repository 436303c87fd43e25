"""The warnings when the paper's estimator is asked for, and the data do not suit it."""

import numpy as np

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.factor_prior import RidgeDesign
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.search.equal_noise import has_unequal_noise
from mvfa.core.bayes.search.single_view import SingleView
from mvfa.core.likelihoods import LIKELIHOODS
from mvfa.engines.bayes.screening import exceeded, screened, suspicion
from mvfa.engines.jobs.parts import Part
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.ml.reduction import Reduction
from mvfa.fitting.study import Study
from mvfa.fitting.view_checks import thinned

_REMEDY = 'Pass estimation="bayes", which'


def check_suitable(study: Study, reduction: Reduction) -> None:
    """They are judged as the default call judges them, on the part that the first pass kept."""
    unequal = []
    for k, name in enumerate(study.names):
        survey = reduction.surveys[k]
        part = reduction.parts[k]
        scaled = (part.block / survey.scale[part.columns])[:, survey.used[part.columns]]
        if _clearly_unequal(thinned(scaled)):
            unequal.append(name)
        if study.options.robust and not survey.two_valued:
            _check_clean(study, k, survey, part)
    if unequal:
        warn(
            f"The features of {listing(unequal)} clearly differ in their noise, but the paper's "
            "estimator gives a view one noise variance, and spends factors on the noisiest "
            f"features. {_REMEDY} gives each feature its own."
        )


def _clearly_unequal(values: Array) -> bool:
    if values.shape[1] < 2 or len(values) < 3:
        return False
    unit = np.nanstd(values, axis=0)
    view = View.holding((values - np.nanmean(values, axis=0)) / unit, LIKELIHOODS["gaussian"], unit)
    single = SingleView.of(view, RidgeDesign.empty(len(values)), None)
    return has_unequal_noise(single, tuning.CLEARLY_UNEQUAL)


def _has_large_rows(survey: Survey, part: Part) -> bool:
    deviation = np.sqrt(np.where(survey.used, survey.squares, np.inf) / np.maximum(survey.count, 1))
    squares = ((part.block - survey.mean[part.columns]) / deviation[part.columns]) ** 2
    count = np.sum(~np.isnan(squares), axis=1)
    sizes = np.nansum(squares, axis=1)[count > 0] / count[count > 0]
    return len(sizes) > 0 and bool(sizes.max() > tuning.NOISY * np.median(sizes))


def _check_clean(study: Study, k: int, survey: Survey, part: Part) -> None:
    """The screen costs as much as a small fit, so the plain sums must first give some cause."""
    if suspicion(survey).max() < 1 and not _has_large_rows(survey, part):
        return
    view = study.views[k]
    screening = screened(survey, part)
    found = []
    if len(screening.very_noisy):
        found.append(
            f"very noisy, outlying samples ({study.samples.describe(screening.very_noisy[:5])})"
        )
    if len(gross := np.flatnonzero(exceeded(survey, screening.limits))):
        features = view.features.describe(np.sort(view.order[gross])[:5])
        found.append(f"gross entries, far outside their features' other values (in {features})")
    if found:
        warn(
            f"View {study.names[k]!r} has {' and '.join(found)}, which the paper's estimator takes "
            f"at face value. {_REMEDY} allows for them; or robust=False to go on without a word."
        )
