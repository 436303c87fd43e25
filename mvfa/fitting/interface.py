"""What an analysis may ask of an estimator.

`mvfa.fitting.bayes.estimator` and `mvfa.fitting.ml.estimator` each supply all of it, so that no
analysis needs to know which one runs.
"""

from contextlib import AbstractContextManager
from typing import Protocol

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.engines.bayes.first_pass import FirstPass
from mvfa.fitting.resampling import Refit
from mvfa.fitting.term_free import Scores
from mvfa.results.model import Model, Training
from mvfa.results.rank_selection import RankSelection


class Refits(Protocol):
    """Fits of resamples, each from the fit of all samples."""

    unit: Array
    """``(row,)``: the sample, group or pool that each row belongs to. Units are drawn whole."""

    def refit(self, rows: Array) -> Refit | None:
        """None if these rows cannot identify the model."""

    def loading_norms(self) -> list[Array]:
        """By view, over its columns: the root of each loading's summed squared deviations."""


class Solution(Protocol):
    """A fit in the estimator's own terms, beside the data as it has read them."""

    @property
    def selection(self) -> RankSelection | None:
        """The record of the search, if there was one."""

    @property
    def present(self) -> list[Array]:
        """By view, ``(sample,)``: which samples have it."""

    @property
    def null_intercepts(self) -> list[Array]:
        """By view, over its columns: the intercepts of the model without factors."""

    def assemble(self, warning: bool) -> tuple[Model, Training]:
        """The result, with a ``warning`` if its residuals show that the estimator does not suit."""

    def refits(self, model: Model, needed: Array) -> Refits:
        """``needed`` marks the columns of the design that a resample must be able to estimate."""

    def scores_without(self, layout: Layout, kept: Array) -> Scores:
        """From a fit on the ``kept`` columns. It starts at this one, so each block stays itself."""


class Estimator(Protocol):
    """An estimator on one study. It reads the views when it first needs them."""

    def select(self, partial: bool) -> RankSelection:
        """Search for the ranks alone. Without ``partial``, a factor has one view or all."""

    def solving(
        self, layout: Layout | None, searched: bool, unit: Array | None
    ) -> AbstractContextManager[Solution]:
        """Fit the blocks of ``layout``, which an earlier search may have found; or search.

        Samples of one ``unit`` may be pooled. Inside the block, errors name views, not positions.
        """

    def first_pass(self) -> FirstPass | None:
        """The pilot of the views, if the estimator holds one anyway."""

    def design_changed(self) -> None:
        """Forget what rested on the study's covariates. The views stay read."""

    def regression(self, gram: Array, cross: Array, squares: Array, n: int) -> tuple[Array, Array]:
        """The slopes of a linear f, and the variances left, from X'X, E[X'U] and each E[u'u]."""

    def conventional(self, variance: Array, layout: Layout) -> Array:
        """The nearest variances of the factors that its conventions allow."""
