"""A view's matrix beside its labels, and errors that name samples and features."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mvfa._typing import Array
from mvfa.core.likelihoods import LIKELIHOODS
from mvfa.core.ml.loading_steps import NoNoiseError
from mvfa.engines.jobs.survey import InfiniteValueError
from mvfa.engines.passes.edits import Edits
from mvfa.engines.passes.tiling import Source
from mvfa.labels.frames import Frame
from mvfa.labels.views import flatten

HIDDEN = "mvfa_hidden"
"""In a view's encoding, ``(sample, feature)`` marks of the gaps that cross-validation has made.
They say nothing of their values, even in a censored view."""


@dataclass(frozen=True)
class LabelledSource:
    """A view's matrix, with what is needed to put labels back on its columns."""

    source: Source
    features: Frame
    order: Array
    """The flat position among ``features`` of each column."""

    @classmethod
    def of(cls, name: str, view: xr.DataArray) -> "LabelledSource":
        source, order = flatten(name, view)
        if (hidden := view.encoding.get(HIDDEN)) is not None:
            source = replace(source, edits=Edits(*np.nonzero(hidden[:, order])))
        return cls(source, Frame.of(view, view.dims[1:]), order)

    def by_feature(self, by_column: Array) -> Array:
        result = np.empty_like(by_column)
        result[self.order] = by_column
        return result


@contextmanager
def naming_culprits(views: Sequence[LabelledSource], samples: Frame) -> Iterator[None]:
    """Put labels into the errors that the layers below can only give positions for."""
    try:
        yield
    except InfiniteValueError as error:
        name, row, column, *more = error.args
        view = next(view for view in views if view.source.name == name)
        place = (
            f"sample {samples.describe([row])}, feature "
            f"{view.features.describe([view.order[column]])}"
        )
        if not more:
            raise ValueError(
                f"View {name!r} has an infinite value at {place}. Correct it, or make it NaN."
            ) from None
        value, kind = more
        raise ValueError(
            f"View {name!r} has the value {value:.10g} at {place}, but the likelihood {kind!r} "
            f"takes only {LIKELIHOODS[kind].domain}. Give the raw values, make this one NaN, or "
            "fit the view as 'gaussian'."
        ) from None
    except NoNoiseError as error:
        raise ValueError(
            f"The ranks leave no noise in view {views[error.view].source.name!r}: its factors "
            "reproduce it exactly, so the likelihood has no maximum. Lower its ranks."
        ) from None
