"""``ds.sifa``. Its methods only delegate, and import what they need when they are called."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import xarray as xr

from mvfa.fitting.options import Options, takes_options

if TYPE_CHECKING:
    from mvfa.labels.design import Covariates
    from mvfa.results.covariate_test import CovariateTest
    from mvfa.results.fit_result import SIFAResult
    from mvfa.results.intervals import Bootstrap
    from mvfa.results.rank_selection import RankSelection

    Ranks: TypeAlias = (
        Literal["auto"] | Mapping[Any, int] | Sequence[int] | SIFAResult | RankSelection
    )


@xr.register_dataset_accessor("sifa")
class SIFAAccessor:
    """Supervised integrated factor analysis of the views in a Dataset, as ``ds.sifa``."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @takes_options()
    def fit(
        self,
        covariates: Covariates = None,
        *,
        ranks: Ranks = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | Literal["auto"] = "auto",
        **options: Any,
    ) -> SIFAResult:
        """Fit Y_k = mean_k + U V_k' + noise_k, with factors U = f(X) + F.

        Each factor belongs to a block: all the views, some of them, or one. The views may be in
        memory or chunked, and NaN marks a missing value.

        Parameters
        ----------
        covariates
            A name or list of names in the Dataset (1-D or 2-D), or a DataArray, Dataset, Series
            or DataFrame, aligned by sample label. Strings, booleans and categoricals are coded
            against their first level; dates count in days. ``None`` fits without supervision.
            Or a formula in the Dataset's names, such as
            ``"~ genotype * diet + s(week, by=arm) + s(x, y) + (1 | subject)"``, with interactions,
            smooth curves and maps, and random effects. The last three select ``"bayes"``.
        ranks
            A mapping from block to rank, where a block is ``"joint"``, a view, or a tuple of
            views, and one left out has rank 0; or the sequence ``(joint, view 1, ..., view K)``.
            ``"auto"`` chooses them from the data. An earlier fit or `RankSelection` brings its
            ranks, and its estimator too. Give its ``scale``, ``conditions`` and
            ``covariate_model`` again; a warning names any that a fit had and the call lacks.
        views
            By default, every numeric data variable with the sample dimension and at least one
            more, except covariates and CF bounds.
        estimation
            ``"ml"`` is the paper's maximum likelihood, with one noise variance for each view.
            ``"bayes"`` gives each feature its own, makes loadings sparse, and shrinks the
            covariates' effects. ``"auto"`` takes ``"bayes"`` for counts and binary views; else
            ``"ml"`` if ranks are given, the conditions are orthogonal, or each view's noise is
            equal and none is mostly gaps; and ``"bayes"`` otherwise, as for nearly all real data.
        likelihood
            A mapping from view to ``"gaussian"`` (the default), ``"counts"`` (negative binomial),
            ``"binary"``, or ``"censored"``: a Gaussian view in which a gap means that the value was
            too low to be detected.
        size_factors
            For views of counts, a mapping to the name of a coordinate, or to a DataArray, that
            multiplies each sample's expected counts. By default it is the sample's depth, which
            is estimated from its observed entries.
        groups
            The name of a coordinate whose samples belong together, such as the visits of a
            subject. The search for shared factors, adjusted shares, permutations, resamples and
            folds respect it. For a random effect of the group, name it among the covariates too.
            A formula's ``(1 | subject)`` sets it, unless it is given.
        max_rank
            The most factors in one view, shared ones included. By default the Bayesian search
            stops at 100. No search gives a view more than about half its samples or features.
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
            picks for each view by estimated cost. This is for ``"ml"`` alone.
        n_starts
            The number of starting points; the highest maximum is kept. For ``"ml"`` alone.
        tol
            Stop when three steps together gain less than this in log-likelihood; under ``"bayes"``,
            less than 300 times this for each observed entry, in the bound, and the factors have
            stopped turning.
        max_iter
            The most E-steps for a start.
        random_state
            Seeds all that is random, so that the same call gives the same answer. What is called
            shared depends on it only through the pilot of large data.
        robust
            Under ``"bayes"``, give each sample a noise level of its own in each Gaussian view, and
            set gross entries aside; see `SIFAResult.sample_noise` and `SIFAResult.gross_entries`.
            ``"auto"`` takes ``"bayes"`` if there are any, and ``"ml"`` only warns of them.
            ``False`` does none of this.
        checkpoint
            A folder in which to keep finished passes. The same call resumes from it.
        progress
            Whether to show a progress bar; ``"auto"`` does for slow work, in a terminal or a
            notebook.

        Examples
        --------
        >>> import mvfa
        >>> ds = mvfa.datasets.load_nutrimouse()
        >>> ds.sifa.fit(["genotype", "diet"]).options["estimation"]
        'bayes'
        >>> fit = ds.sifa.fit(["genotype", "diet"], ranks={"joint": 2, "gene": 2, "lipid": 2})
        >>> round(fit.log_likelihood, 1)
        5512.3
        """
        from mvfa.analyses.fit import fit

        return fit(self._ds, covariates, ranks, Options(**options), checkpoint, progress)

    @takes_options(n_starts=2, tol=1e-3)
    def select_ranks(
        self,
        covariates: Covariates = None,
        *,
        method: Literal["auto", "variance", "lcv"] = "auto",
        threshold: float = 0.9,
        candidates: Iterable[Mapping[Any, int] | Sequence[int]] | None = None,
        n_folds: int = 10,
        partial: bool = False,
        progress: bool | Literal["auto"] = "auto",
        **options: Any,
    ) -> RankSelection:
        """Choose the rank of each block. Arguments not listed here are those of `fit`.

        Parameters
        ----------
        method
            ``"auto"`` chooses the estimator as `fit` does, and then keeps the factors that
            gain more than noise could. ``"variance"`` is the paper's two-step rule,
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

        return select_ranks(
            self._ds,
            covariates,
            Options(**options),
            method,
            threshold,
            candidates,
            n_folds,
            partial,
            progress,
        )

    @takes_options(without=["strategy"])
    def test_covariates(
        self,
        covariates: Covariates,
        *,
        ranks: Ranks = "auto",
        n_permutations: int = 999,
        progress: bool | Literal["auto"] = "auto",
        **options: Any,
    ) -> CovariateTest:
        """Permutation p-values for the effect of each term on each block and factor.

        For each term the model is fitted again without it, so that the factors owe nothing to
        the term that they are tested against. The other terms, and the factors of wider blocks,
        are held fixed. With ``groups``, a term that is constant within groups is permuted between
        them, and any other within them. Arguments not listed here are those of `fit`;
        ``covariate_model`` must be linear.

        If a formula has smooth or random terms, they are tested too. The signs of whitened
        residuals are then flipped, group by group, in place of permutations.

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
        from mvfa.analyses.test_covariates import permutation_test

        return permutation_test(
            self._ds, covariates, ranks, Options(**options), n_permutations, progress
        )

    @takes_options(without=["strategy"])
    def bootstrap(
        self,
        covariates: Covariates = None,
        *,
        ranks: Ranks = "auto",
        n_resamples: int = 200,
        level: float = 0.95,
        progress: bool | Literal["auto"] = "auto",
        **options: Any,
    ) -> Bootstrap:
        """Intervals for loadings, coefficients and shares of variance, by resampling.

        Samples, or whole ``groups``, are drawn with replacement. Each resample is fitted from the
        estimate on all samples, and its factors are matched to that estimate in order and sign.
        Arguments not listed here are those of `fit`.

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

        return bootstrap(
            self._ds, covariates, ranks, Options(**options), n_resamples, level, progress
        )

    @takes_options()
    def cross_validate(
        self,
        covariates: Covariates = None,
        *,
        task: Literal["entries", "views"] = "entries",
        ranks: Ranks = "auto",
        n_folds: int = 5,
        progress: bool | Literal["auto"] = "auto",
        **options: Any,
    ) -> xr.DataArray:
        """``(fold, view)``: how well a fit predicts values that it has not seen.

        Each fold hides a part of the data, fits the rest from the start, and imputes that part.
        The score is R-squared against each feature's mean. For counts it is the share of the
        Poisson deviance that is removed, against depth times abundance; for a binary view, that of
        the log loss. Arguments not listed here are those of `fit`. The views must fit in memory.

        Parameters
        ----------
        task
            ``"entries"`` hides scattered values. ``"views"`` hides one view of some samples,
            which is then predicted from their other views and their covariates.
        n_folds
            The number of fits. Each observed entry is hidden in one fold; or for ``"views"``,
            each sample loses one of its views in one fold. With ``groups``, all the samples of a
            group lose the same view in the same fold.

        Examples
        --------
        >>> import mvfa
        >>> ds = mvfa.datasets.load_nutrimouse()
        >>> scores = ds.sifa.cross_validate(["genotype", "diet"], n_folds=4)
        >>> bool(scores.mean() > 0.5)
        True
        """
        from mvfa.analyses.cross_validate import cross_validate

        return cross_validate(
            self._ds, covariates, ranks, Options(**options), task, n_folds, progress
        )
