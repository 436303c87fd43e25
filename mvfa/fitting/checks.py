"""Refusals and warnings about what the data can identify."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.blocks import Layout, linked
from mvfa.core.linalg import orthonormal_basis
from mvfa.core.ml.data import Data
from mvfa.core.ml.estimate import span_of
from mvfa.core.scoring.posterior import Posterior
from mvfa.core.statistics.grouping import Grouping
from mvfa.engines.jobs.survey import Survey
from mvfa.labels.design import Design
from mvfa.labels.frames import Frame
from mvfa.labels.groups import many_levels
from mvfa.labels.ranks import block_label

_USE_LASSO = 'Use fewer covariates, covariate_model="lasso", or estimation="bayes".'
FEW_SAMPLES_A_LEVEL = 0.1
"""With more columns than this for each sample, free effects fit over a tenth of pure noise."""
POISSON_SHARE = 0.7
"""Counts vary at least as much as their mean. Ratings and rounded measurements vary far less."""
FEW_SAMPLES = 25
"""Views with fewer in common must agree on a factor at a correlation of over 0.85 to show it."""
CANCELLING = 10.0
"""The blocks' parts of the signal, over their sum, in squares. Sound fits have 1 to 3."""


def check_design(design: Design, linear: bool) -> None:
    """``linear`` says that f is fitted by least squares, with nothing to shrink it."""
    matrix, labels = design.matrix, np.array(design.coding.labels, dtype=object)
    n_samples = len(matrix)
    if n_samples < 2:
        raise ValueError(f"A fit needs at least 2 samples, and the Dataset has {n_samples}.")
    varies = np.ptp(matrix, axis=0) > 0
    single = [variable.label for variable in design.coding.variables if not variable.labels]
    if constant := [*labels[~varies], *single]:
        warn(f"The covariates {listing(constant)} are constant, and have no effect.")
    if linear:
        check_least_squares(design)


def check_least_squares(design: Design) -> None:
    matrix, labels = design.matrix, np.array(design.coding.labels, dtype=object)
    n_samples, varies = len(matrix), np.ptp(matrix, axis=0) > 0
    if not varies.any():
        return
    centred = matrix[:, varies]
    centred -= centred.mean(axis=0)
    centred /= np.sqrt(np.einsum("ij,ij->j", centred, centred))
    if n_samples > centred.shape[1] and np.linalg.cond(centred.T @ centred) < 1e10:
        axes = np.eye(centred.shape[1])
    else:
        _, values, axes = np.linalg.svd(centred, full_matrices=False)
        axes = axes[values > 1e-7 * values[0]]
    if len(axes) >= n_samples - 1:
        raise ValueError(
            f"{varies.sum()} covariate columns are too many for {n_samples} samples: a linear "
            f"model would fit any factor exactly. {_USE_LASSO}"
        )
    if len(axes) > FEW_SAMPLES_A_LEVEL * n_samples and (many := many_levels(design.coding)):
        warn(
            f"Maximum likelihood gives each level of {listing(many)} a free effect, from only a "
            'few samples. Pass estimation="bayes", which shrinks them as a random effect.'
        )
    if len(axes) < varies.sum():
        tangled = labels[varies][np.sum(axes**2, axis=0) < 1 - 1e-8]
        warn(
            f"The covariates {listing(tangled)} are collinear. The fit is not affected, but "
            "their coefficients are one choice among many: the smallest, in standard units."
        )


def check_view(name: str, survey: Survey, used: Array, features: Frame, order: Array) -> None:
    if not used.any():
        problem = "is constant" if survey.count.any() else "has no observed value"
        raise ValueError(f"View {name!r} {problem}; leave it out with views=.")
    if not np.isfinite(survey.squares.sum()):
        raise ValueError(f"View {name!r} is too large to square in float64; rescale it.")
    constant = order[~used & (survey.count > 0)]
    if len(constant):
        warn(
            f"View {name!r} has {len(constant)} constant features, such as "
            f"{features.describe(constant[:5])}. They get zero loadings and do not count in the "
            "noise variance or the likelihood."
        )


def check_gaussian(name: str, survey: Survey) -> None:
    """Warn of a view that looks like counts or 0/1, which shows in its features' sums alone."""
    count, mean, squares = (x[survey.used] for x in (survey.count, survey.mean, survey.squares))
    sums = np.array([count * mean, squares + count * mean**2])
    whole = np.abs(sums - np.rint(sums)) < 1e-6 + 1e-14 * sums
    if mean.min() <= 0 or sums[0].max() > 1e11 or not whole.all():
        return
    if np.array_equal(*np.rint(sums)):  # Only for 0 and 1 is y^2 = y.
        kind, looks = "binary", "holds only 0 and 1"
    elif np.median(squares / count / mean) > POISSON_SHARE:
        kind, looks = "counts", "looks like raw counts"
    else:
        return
    warn(
        f"View {name!r} {looks}, but is fitted as Gaussian. Pass "
        f"likelihood={{{name!r}: {kind!r}}}; or {{{name!r}: 'gaussian'}} if that is what you mean."
    )


def check_views_linked(present: Sequence[Array], names: Sequence[str]) -> None:
    """For a choice of ranks, which would otherwise seem to say that nothing is joint."""
    if not linked(present, range(len(names))):
        warn(
            f"The views {listing(names)} do not overlap: no samples in common link them all. The "
            "joint rank cannot be known from these data, so 0 does not mean that the views share "
            "nothing. Check that their sample labels match."
        )


def thinly_linked(present: Sequence[Array]) -> list[tuple[int, int]]:
    """The pairs of views with few samples in common, that no other views link any better."""
    marks = np.array(present, dtype=np.float32)
    common = marks @ marks.T
    part = connected_components(common >= FEW_SAMPLES, directed=False)[1]
    pairs = combinations(range(len(present)), 2)
    return [(k, j) for k, j in pairs if common[k, j] and part[k] != part[j]]


def check_power(
    present: Sequence[Array], groups: Array | None, layout: Layout, names: Sequence[str]
) -> None:
    """After a search, warn if it could not have found all that the views share."""
    check_views_linked(present, names)
    own = [set(factors) for factors in layout.of_view]
    for k, j in thinly_linked(present):
        if own[k] - own[j] and own[j] - own[k]:
            warn(
                f"The views {listing([names[k], names[j]])} have only "
                f"{np.sum(present[k] & present[j])} samples in common. So few can show a shared "
                "factor only if the views agree on it almost perfectly, so factors that the fit "
                "calls individual may be shared. More samples that have both views would tell."
            )
            break
    grouping = Grouping.of(groups)
    if len(names) > 1 and grouping is not None and grouping.n_groups < tuning.LEAST_GROUPS:
        warn(
            f"With only {grouping.n_groups} groups, any two views could agree on their differences "
            "by chance. The views were compared within the groups alone, so a factor that only "
            "tells the groups apart is called individual. If the groups are conditions or batches, "
            "and not subjects, give them as a covariate and not as groups=."
        )


def check_overall(data: Data, names: Sequence[str], linear: bool, orthogonal: bool) -> None:
    deviations = np.sqrt([view.squares for view in data.views] / data.n_entries)
    if orthogonal and deviations.max() > 100 * deviations.min():
        warn(
            f"The scale of view {names[int(deviations.argmax())]!r} is "
            f"{deviations.max() / deviations.min():.3g} times that of "
            f"{names[int(deviations.argmin())]!r}, but the orthogonal conditions make a shared "
            'factor equally large in every view. Consider scale="view", or the general conditions.'
        )
    partly = [k for k, count in enumerate(data.n_present) if count < data.n_samples]
    if not linear or not partly:
        return
    span = span_of(data, data.rows.basis)
    for k in partly:
        seen = orthonormal_basis(span[data.views[k].present]).shape[1]
        if seen > 1 and seen >= data.n_present[k]:
            raise ValueError(
                f"{span.shape[1] - 1} covariate columns are too many for the {data.n_present[k]} "
                f"samples of view {names[k]!r}. {_USE_LASSO}"
            )
        if seen < span.shape[1]:
            warn(
                f"Some covariate effects cannot be seen in the samples of view {names[k]!r}, as "
                "when a level never occurs there. Its own factors' coefficients for them, and "
                "what it imputes for such samples, are arbitrary."
            )


def check_converged(converged: bool, n_iter: int, max_iter: int) -> None:
    if not converged:
        from sklearn.exceptions import ConvergenceWarning

        remedy = f"Raise max_iter (now {max_iter}) or tol" if n_iter >= max_iter else "Raise tol"
        warn(
            f"The fit stopped after {n_iter} E-steps without converging. {remedy}, or lower the "
            "ranks.",
            ConvergenceWarning,
        )


def check_cancelling(posterior: Posterior, layout: Layout) -> None:
    """Warn if the blocks' parts of the signal, U_b V_b', are large and cancel each other."""
    products = posterior.factors.T @ posterior.factors * posterior.evidence.total_precision
    if products[layout.within].sum() > CANCELLING * products.sum():
        warn(
            "Some individual loadings nearly repeat joint ones, so their factors cancel each other "
            "and cannot be read one by one. The fitted views are sound. Lower the ranks, or use "
            'estimation="bayes".'
        )


def check_ranks(layout: Layout, names: Sequence[str], shapes: Sequence[tuple[int, int]]) -> None:
    """``shapes`` gives the samples and the features that each view has."""
    for name, own, (n, p) in zip(names, layout.of_view, shapes, strict=True):
        if len(own) > (limit := max(min(p - 1, n - 2), 0)):
            raise ValueError(
                f"The ranks give view {name!r} {len(own)} factors, shared ones included, but with "
                f"{n} samples and {p} features that vary it can have at most {limit} and keep "
                "some noise. Lower its ranks."
            )


def check_ranks_under_a_prior(
    layout: Layout, names: Sequence[str], shapes: Sequence[tuple[int, int]]
) -> None:
    """`check_ranks` for the Bayesian estimator, which lets a narrow view load on more factors
    than it has features, if the other views that share them can tell them apart."""
    for name, factors, (n_samples, _) in zip(names, layout.of_view, shapes, strict=True):
        limit = max(n_samples - 2, 0)
        if len(factors) > limit:
            raise ValueError(
                f"The ranks give view {name!r} {len(factors)} factors, shared ones included, but "
                f"with {n_samples} samples it can have at most {limit} and keep some noise. Lower "
                "its ranks."
            )
    for block in layout.blocks:
        inside = [other for other in layout.blocks if set(other.views) <= set(block.views)]
        n_factors = sum(other.rank for other in inside)
        n_features = sum(shapes[k][1] for k in block.views)
        if n_factors >= n_features:
            raise ValueError(
                f"The ranks put {n_factors} factors in {listing(names[k] for k in block.views)} "
                f"alone, but {n_features} features can have at most {n_features - 1} and keep "
                "some noise. Lower the ranks."
            )


def check_identified(data: Data, layout: Layout, names: Sequence[str]) -> None:
    sizes = zip(data.n_present, data.views, strict=True)
    check_ranks(layout, names, [(n, view.n_features) for n, view in sizes])
    check_blocks_linked([view.present for view in data.views], layout, names)


def check_blocks_linked(present: Sequence[Array], layout: Layout, names: Sequence[str]) -> None:
    for block in layout.blocks:
        if not linked(present, block.views):
            raise ValueError(
                f"The views {listing(names[k] for k in block.views)} do not overlap: no samples "
                f"link them all, so the block {block_label(block, names)!r} cannot be identified. "
                "Set its rank to 0, or add samples that have several of these views."
            )
