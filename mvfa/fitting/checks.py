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
FEW_SAMPLES = 25
"""Views with fewer in common must agree on a factor at a correlation of over 0.85 to show it."""
CANCELLING = 10.0
"""The blocks' parts of the signal, over their sum, in squares. Sound fits have 1 to 3."""
UNEQUAL_SCALES = 100
"""Times another view's standard deviation. Views in comparable units never differ so much."""


def check_design(design: Design, linear: bool) -> None:
    """``linear`` says that f is fitted by least squares, with nothing to shrink it."""
    n_samples = len(design.matrix)
    if n_samples < 2:
        raise ValueError(f"A fit needs at least 2 samples, and the Dataset has {n_samples}.")
    labels = np.array(design.coding.labels, dtype=object)
    varies = np.ptp(design.matrix, axis=0) > 0
    # A category with one level has no column at all.
    one_level = [variable.label for variable in design.coding.variables if not variable.labels]
    constant = [*labels[~varies], *one_level]
    if constant:
        warn(f"The covariates {listing(constant)} are constant, and have no effect.")
    if linear:
        check_least_squares(design)


def check_least_squares(design: Design) -> None:
    """Refuse a design that fits anything, and warn of one whose coefficients are ill defined."""
    n_samples = len(design.matrix)
    varies = np.ptp(design.matrix, axis=0) > 0
    if not varies.any():
        return
    axes = _row_space(design.matrix[:, varies])
    rank = len(axes)
    if rank >= n_samples - 1:
        raise ValueError(
            f"{varies.sum()} covariate columns are too many for {n_samples} samples: a linear "
            f"model would fit any factor exactly. {_USE_LASSO}"
        )
    many = many_levels(design.coding)
    if many and rank > FEW_SAMPLES_A_LEVEL * n_samples:
        warn(
            f"Maximum likelihood gives each level of {listing(many)} a free effect, from only a "
            'few samples. Pass estimation="bayes", which shrinks them as a random effect.'
        )
    if rank < varies.sum():
        # A column's coefficient is identified if its own axis lies in the row space.
        identified = np.sum(axes**2, axis=0) >= 1 - 1e-8
        collinear = np.array(design.coding.labels, dtype=object)[varies][~identified]
        warn(
            f"The covariates {listing(collinear)} are collinear. The fit is not affected, but "
            "their coefficients are one choice among many: the smallest, in standard units."
        )


def _row_space(columns: Array) -> Array:
    """``(rank, column)``: an orthonormal basis for it. ``columns`` are standardised in place."""
    n_samples, n_columns = columns.shape
    columns -= columns.mean(axis=0)
    columns /= np.sqrt(np.einsum("ij,ij->j", columns, columns))
    # The Gram matrix shows full rank at a fraction of the cost of an SVD.
    if n_samples > n_columns and np.linalg.cond(columns.T @ columns) < 1e10:
        return np.eye(n_columns)
    _, values, axes = np.linalg.svd(columns, full_matrices=False)
    return axes[values > 1e-7 * values[0]]


def check_view(name: str, survey: Survey, used: Array, features: Frame, order: Array) -> None:
    """``used`` marks the columns that vary, and ``order`` places each among the ``features``."""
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
    _, component = connected_components(common >= FEW_SAMPLES, directed=False)
    pairs = combinations(range(len(present)), 2)
    return [(k, j) for k, j in pairs if common[k, j] and component[k] != component[j]]


def check_power(
    present: Sequence[Array], groups: Array | None, layout: Layout, names: Sequence[str]
) -> None:
    """After a search, warn if it could not have found all that the views share."""
    check_views_linked(present, names)
    factors = [set(of_view) for of_view in layout.of_view]
    for k, j in thinly_linked(present):
        # Two factors that each load on one of the pair alone could be one that they share.
        if factors[k] - factors[j] and factors[j] - factors[k]:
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
    """What maximum likelihood needs of the views together: like scales, and enough samples."""
    deviations = np.sqrt([view.squares for view in data.views] / data.n_entries)
    if orthogonal and deviations.max() > UNEQUAL_SCALES * deviations.min():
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
        # The rank of the intercept and the design, on the samples that have the view.
        rank = orthonormal_basis(span[data.views[k].present]).shape[1]
        if rank > 1 and rank >= data.n_present[k]:
            raise ValueError(
                f"{span.shape[1] - 1} covariate columns are too many for the {data.n_present[k]} "
                f"samples of view {names[k]!r}. {_USE_LASSO}"
            )
        if rank < span.shape[1]:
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
    # The sum of squares of UV' is the sum of all entries of (U'U) * (V'V).
    products = posterior.factors.T @ posterior.factors * posterior.evidence.total_precision
    if products[layout.within].sum() > CANCELLING * products.sum():
        warn(
            "Some individual loadings nearly repeat joint ones, so their factors cancel each other "
            "and cannot be read one by one. The fitted views are sound. Lower the ranks, or use "
            'estimation="bayes".'
        )


def check_ranks(layout: Layout, names: Sequence[str], shapes: Sequence[tuple[int, int]]) -> None:
    """``shapes`` gives the samples and the features that each view has."""
    for name, factors, (n, p) in zip(names, layout.of_view, shapes, strict=True):
        limit = max(min(p - 1, n - 2), 0)  # The mean takes one sample, and the noise another.
        if len(factors) > limit:
            raise ValueError(
                f"The ranks give view {name!r} {len(factors)} factors, shared ones included, but "
                f"with {n} samples and {p} features that vary it can have at most {limit} and keep "
                "some noise. Lower its ranks."
            )


def check_ranks_under_a_prior(
    layout: Layout, names: Sequence[str], shapes: Sequence[tuple[int, int]]
) -> None:
    """`check_ranks` for the Bayesian estimator.

    A narrow view may load on more factors than it has features, if the other views that share them
    can tell them apart.
    """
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
