"""``ds.sifa``. Its methods only delegate, and import what they need when they are called."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

if TYPE_CHECKING:
    from mvfa.labels.covariates import Covariates
    from mvfa.results.bootstrap import Bootstrap
    from mvfa.results.covariate_test import CovariateTest
    from mvfa.results.fit import SIFAResult
    from mvfa.results.rank_selection import RankSelection


@xr.register_dataset_accessor("sifa")
class SIFAAccessor:
    """Supervised integrated factor analysis of the views in a Dataset, as ``ds.sifa``."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def fit(
        self,
        covariates: Covariates = None,
        *,
        ranks: Literal["auto"] | Mapping[Any, int] | Sequence[int] = "auto",
        views: Iterable[str] | None = None,
        conditions: Literal["general", "orthogonal"] = "general",
        covariate_model: Any = "linear",
        scale: Literal["view", "feature"] | None = None,
        sample_dim: str = "sample",
        strategy: Literal["auto", "compress", "stream"] = "auto",
        n_starts: int = 4,
        tol: float = 1e-6,
        max_iter: int = 2000,
        random_state: int | None = 0,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | Literal["auto"] = "auto",
    ) -> SIFAResult:
        """Fit Y_k = mean_k + U V_k' + noise_k, with factors U = f(X) + F, by maximum likelihood.

        Each factor belongs to a block: all the views, some of them, or one. The views may be in
        memory or chunked, and NaN marks a missing value.

        Parameters
        ----------
        covariates
            A name or list of names in the Dataset (1-D or 2-D), or a DataArray, Dataset, Series
            or DataFrame, aligned by sample label. Strings, booleans and categoricals are coded
            against their first level; dates count in days. ``None`` fits without supervision.
        ranks
            A mapping from block to rank, where a block is ``"joint"``, a view, or a tuple of
            views, and one left out has rank 0; or the sequence ``(joint, view 1, ..., view K)``.
            ``"auto"`` chooses as `select_ranks` does.
        views
            By default, every numeric data variable with the sample dimension and at least one
            more, except covariates and CF bounds.
        conditions
            ``"orthogonal"`` also makes a view's loadings mutually orthogonal, and a shared
            factor equally large in each of its views.
        covariate_model
            ``"linear"``, ``"lasso"``, ``"spline"``, ``"kernel"``, ``"sparse_additive"``; one of
            `mvfa.Lasso`, `mvfa.Spline`, `mvfa.Kernel`, `mvfa.SparseAdditive`; or a scikit-learn
            regressor.
        scale
            Give each ``"view"``, or each ``"feature"``, a total variance of 1. Features are
            always centred.
        sample_dim
            The dimension that the views share.
        strategy
            ``"compress"`` reduces the views exactly and reads them at most twice. ``"stream"``
            reads them several times, and suits views that are large on both sides. ``"auto"``
            picks for each view by estimated cost.
        n_starts
            The number of starting points; the highest maximum is kept.
        tol
            Stop when three steps together gain less than this in log-likelihood.
        max_iter
            The most E-steps for a start.
        random_state
            Seeds all that is random, so that the same call gives the same answer.
        checkpoint
            A folder in which to keep finished passes. The same call resumes from it.
        progress
            Whether to show a progress bar; ``"auto"`` does for slow work, in a terminal or a
            notebook.

        Examples
        --------
        >>> import mvfa
        >>> ds = mvfa.datasets.load_nutrimouse()
        >>> fit = ds.sifa.fit(["genotype", "diet"], ranks={"joint": 2, "gene": 2, "lipid": 2})
        >>> round(fit.log_likelihood, 1)
        5512.3
        """
        from mvfa.analyses.fit import fit
        from mvfa.analyses.study import Options

        return fit(self._ds, covariates, ranks, Options.among(locals()), checkpoint, progress)

    def select_ranks(
        self,
        covariates: Covariates = None,
        *,
        method: Literal["auto", "variance", "lcv"] = "auto",
        threshold: float = 0.9,
        candidates: Iterable[Mapping[Any, int] | Sequence[int]] | None = None,
        n_folds: int = 10,
        partial: bool = False,
        views: Iterable[str] | None = None,
        conditions: Literal["general", "orthogonal"] = "general",
        covariate_model: Any = "linear",
        scale: Literal["view", "feature"] | None = None,
        sample_dim: str = "sample",
        strategy: Literal["auto", "compress", "stream"] = "auto",
        n_starts: int = 2,
        tol: float = 1e-3,
        max_iter: int = 2000,
        random_state: int | None = 0,
        progress: bool | Literal["auto"] = "auto",
    ) -> RankSelection:
        """Choose the rank of each block. Arguments not listed here are those of `fit`.

        Parameters
        ----------
        method
            ``"auto"`` counts the components above each view's noise, then keeps the factors that
            gain more likelihood than noise could. ``"variance"`` is the paper's two-step rule,
            and ``"lcv"`` its likelihood cross-validation.
        threshold
            For ``"variance"``, the share of variance that counts as signal.
        candidates
            For ``"lcv"``, the ranks to compare, each as `fit` takes them. By default it searches
            the neighbours of a first guess.
        n_folds
            For ``"lcv"``, the number of folds.
        partial
            Whether a search may find blocks that only some of the views share.

        Examples
        --------
        >>> import mvfa
        >>> mvfa.datasets.simulate(3).sifa.select_ranks("x").ranks
        {'joint': 2, 'view1': 3, 'view2': 3}
        """
        from mvfa.analyses.select_ranks import select_ranks
        from mvfa.analyses.study import Options, Study

        study = Study(self._ds, covariates, Options.among(locals()))
        return select_ranks(study, method, threshold, candidates, n_folds, partial, progress)

    def test_covariates(
        self,
        covariates: Covariates,
        *,
        ranks: Literal["auto"] | Mapping[Any, int] | Sequence[int] = "auto",
        n_permutations: int = 999,
        views: Iterable[str] | None = None,
        conditions: Literal["general", "orthogonal"] = "general",
        covariate_model: Any = "linear",
        scale: Literal["view", "feature"] | None = None,
        sample_dim: str = "sample",
        n_starts: int = 4,
        tol: float = 1e-6,
        max_iter: int = 2000,
        random_state: int | None = 0,
        progress: bool | Literal["auto"] = "auto",
    ) -> CovariateTest:
        """Permutation p-values for the linear effect of each term on each block.

        For each term the model is fitted again without it, so that the factors owe nothing to
        the term that they are tested against. The other terms are held fixed. Arguments not
        listed here are those of `fit`; ``covariate_model`` must be linear.

        Parameters
        ----------
        n_permutations
            The smallest possible p-value is 1 / (1 + n_permutations).

        Examples
        --------
        >>> import mvfa
        >>> ds = mvfa.datasets.load_nutrimouse()
        >>> test = ds.sifa.test_covariates(["genotype", "diet"], ranks=(2, 2, 2))
        >>> float(test.p_value.sel(block="lipid", term="diet"))
        0.001
        """
        from mvfa.analyses.permutation import permutation_test
        from mvfa.analyses.study import Options, Study

        study = Study(self._ds, covariates, Options.among(locals()))
        return permutation_test(study, ranks, n_permutations, progress)

    def bootstrap(
        self,
        covariates: Covariates = None,
        *,
        ranks: Literal["auto"] | Mapping[Any, int] | Sequence[int] = "auto",
        n_resamples: int = 200,
        level: float = 0.95,
        views: Iterable[str] | None = None,
        conditions: Literal["general", "orthogonal"] = "general",
        covariate_model: Any = "linear",
        scale: Literal["view", "feature"] | None = None,
        sample_dim: str = "sample",
        n_starts: int = 4,
        tol: float = 1e-6,
        max_iter: int = 2000,
        random_state: int | None = 0,
        progress: bool | Literal["auto"] = "auto",
    ) -> Bootstrap:
        """Intervals for loadings, coefficients and variance shares, by resampling the samples.

        Each resample is fitted from the estimate on all samples, and its factors are matched to
        that estimate in order and sign. Arguments not listed here are those of `fit`.

        Parameters
        ----------
        n_resamples
            The number of resamples.
        level
            The coverage that the intervals aim at.

        Examples
        --------
        >>> import mvfa
        >>> ds = mvfa.datasets.simulate(3, n_samples=200, n_features=(30, 30))
        >>> intervals = ds.sifa.bootstrap("x", ranks=(2, 3, 3), n_resamples=20)
        >>> list(intervals.coefficients)
        ['estimate', 'std', 'lower', 'upper']
        """
        from mvfa.analyses.bootstrap import bootstrap
        from mvfa.analyses.study import Options, Study

        study = Study(self._ds, covariates, Options.among(locals()))
        return bootstrap(study, ranks, n_resamples, level, progress)
