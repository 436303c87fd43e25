"""The views decide what is shared. Covariates can only show that they account for an agreement.

Individual factors that the same covariates drive agree too, as in the paper's simulations. To
regress the covariates out before comparing the views would weaken just the strongest patterns.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from mvfa._typing import Array
from mvfa.core.bayes import tuning
from mvfa.core.bayes.search.chance import fisher
from mvfa.core.linalg import orthonormal_basis, symmetric_power, unit_columns
from mvfa.core.statistics.grouping import Grouping


def unexplained(
    versions: Sequence[Array], known: Sequence[Array], grouping: Grouping | None
) -> list[Array]:
    """For each of two views, the combinations of its ``versions`` that stay shared.

    ``versions`` are centred ``(sample, direction)`` scores on which the views agree. ``known``
    holds for each view a constant, the covariates, and the scores that it shares already.
    """
    count = versions[0].shape[1]
    residuals, freedom = _residuals(versions, known)
    # Shared directions and driven ones can agree equally well, and then come mixed. Those that
    # clearly agree beyond the covariates are set apart, and the rest are judged given them.
    turns = _canonical(residuals)[0]
    turned = [x @ turn for x, turn in zip(residuals, turns, strict=True)]
    left, error = _correlations(turned, freedom, grouping)
    # Chance gives the largest of m canonical correlations up to 2 sqrt(m) + 1 standard errors.
    by_chance = (2 * np.sqrt(np.arange(count, 0, -1)) + 1) * error
    clear = np.logical_and.accumulate(fisher(left) > by_chance) & ~_negligible(left, error)
    if clear.all() or any(map(_copies_a_covariate, versions, residuals)):
        return [np.eye(count)] * 2
    sure = [turn[:, clear] for turn in turns]
    rest = [_complement(x, some) for x, some in zip(versions, sure, strict=True)]
    turns, whole = _canonical([x @ some for x, some in zip(versions, rest, strict=True)])
    rest = [some @ turn for some, turn in zip(rest, turns, strict=True)]
    known = [np.hstack([k, x @ some]) for k, x, some in zip(known, versions, sure, strict=True)]
    doubtful = [x @ some for x, some in zip(versions, rest, strict=True)]
    left, error = _correlations(*_residuals(doubtful, known), grouping)
    explained = (
        _negligible(left, error)
        & (left < (1 - tuning.EXPLAINED_SHARE) * whole)
        & (whole < tuning.ONE_FACTOR_CORRELATION)
    )
    if not explained.any():
        return [np.eye(count)] * 2
    return [np.hstack([kept, some[:, ~explained]]) for kept, some in zip(sure, rest, strict=True)]


def _copies_a_covariate(scores: Array, residuals: Array) -> bool:
    """Whether some combination of the scores leaves no residual that could agree or disagree."""
    whitening = symmetric_power(scores.T @ scores, -0.5, floor=1e-12)
    least_share = scipy.linalg.svdvals(residuals @ whitening)[-1] ** 2
    return bool(least_share < tuning.COPY_SHARE)


def _residuals(versions: Sequence[Array], known: Sequence[Array]) -> tuple[list[Array], int]:
    """What is not known of each view's versions, and the degrees of freedom that are left."""
    bases = [orthonormal_basis(columns) for columns in known]
    residuals = [x - basis @ (basis.T @ x) for x, basis in zip(versions, bases, strict=True)]
    return residuals, len(versions[0]) - max(basis.shape[1] for basis in bases)


def _canonical(pair: Sequence[Array]) -> tuple[list[Array], Array]:
    """The weights of the canonical variates of two sets of scores, and their correlations."""
    first, second = (symmetric_power(x.T @ x, -0.5, floor=1e-12) for x in pair)
    left, correlations, right = np.linalg.svd(first @ pair[0].T @ pair[1] @ second)
    return [first @ left, second @ right.T], correlations


def _complement(scores: Array, weights: Array) -> Array:
    """The combinations of the scores that do not correlate with ``scores @ weights``."""
    return scipy.linalg.qr(scores.T @ scores @ weights)[0][:, weights.shape[1] :]


def _correlations(
    residuals: Sequence[Array], freedom: int, grouping: Grouping | None
) -> tuple[Array, Array]:
    """Of two views' columns, one by one; and their standard errors on Fisher's scale."""
    products = unit_columns(residuals[0]) * unit_columns(residuals[1])
    inflation = np.ones(products.shape[1]) if grouping is None else grouping.design_effect(products)
    return products.sum(axis=0), np.maximum(freedom / inflation - 2, 1e-6) ** -0.5


def _negligible(correlation: Array, error: Array) -> Array:
    return fisher(correlation) + tuning.ONE_SIDED * error < fisher(tuning.NEGLIGIBLE_CORRELATION)
