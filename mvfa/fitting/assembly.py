"""What both estimators do to turn their estimates into a result."""

import copy
from collections.abc import Sequence

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.engines.jobs.products import FittedView
from mvfa.engines.jobs.survey import Survey
from mvfa.fitting.study import Study
from mvfa.results.model import ViewModel


def view_model(
    study: Study, k: int, survey: Survey, loadings: Array, mean: Array, used: Array
) -> ViewModel:
    """From arrays over the columns of a view's matrix to ones over its own features."""
    view = study.views[k]
    original = next(x for name, x in study.ds.data_vars.items() if str(name) == study.names[k])
    return ViewModel(
        features=view.features,
        loadings=view.by_feature(loadings),
        mean=view.by_feature(np.where(survey.count > 0, mean, np.nan)),
        scale=view.by_feature(survey.scale),
        used=view.by_feature(used),
        shrinkage=np.eye(loadings.shape[1]),
        sample_axis=original.dims.index(study.options.sample_dim),
        attrs=copy.deepcopy(original.attrs),
        chunked=view.source.lazy,
    )


def aligned_views(
    study: Study, views: Sequence[ViewModel], offsets: Sequence[Array | None] | None = None
) -> list[FittedView | None]:
    parts = zip(views, study.views, offsets or [None] * len(views), strict=True)
    return [fitted.aligned_with(view.source, view.order, offset) for fitted, view, offset in parts]


def signs_of(layout: Layout, loadings: Sequence[Array]) -> Array:
    """Make each factor's largest loading positive; among near ties, the first one."""
    largest, signs = np.zeros(layout.n_factors), np.zeros(layout.n_factors)
    for own, matrix in zip(layout.of_view, loadings, strict=True):
        for column, j in enumerate(own):
            largest[j] = max(largest[j], np.abs(matrix[:, column]).max())
    for own, matrix in zip(layout.of_view, loadings, strict=True):
        for column, j in enumerate(own):
            near = np.flatnonzero(np.abs(matrix[:, column]) >= (1 - 1e-9) * largest[j])
            if len(near) and not signs[j]:
                signs[j] = np.sign(matrix[near[0], column])
    return np.where(signs, signs, 1.0)
