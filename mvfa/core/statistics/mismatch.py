"""Samples whose view is another sample's, from what that view and the others have in common.

Regularised canonical correlation gives pairs of variates (a, b) of variance 1 and correlation r.
Against two unrelated samples, the view of one and the other views of another have the log ratio

    L = sum of  r (2 a b - r a^2 - r b^2) / (2 (1 - r^2)),  and a constant.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from mvfa._typing import Array
from mvfa.core.linalg import symmetric_power

LEAST_SAMPLES = 12
"""Fewer cannot show what views have in common, and who departs from it."""
RIDGE = 0.5
"""Times the mean variance of a side's scores. A fifth of it or four times it finds fewer swaps."""
MOST_VARIATES = 20
"""Later ones hardly correlate in samples that were left out."""
LARGEST_CORRELATION = 0.995
"""Views that are copies of each other would give every difference an infinite weight."""
MOST_CANDIDATES = 500
"""The worst samples, for which a better match is looked for among all the others."""
ROUNDS = 3
"""Swapped samples blur the correlations, so each round leaves out the suspects of the last."""
SUSPECT = 1.0
"""The number of sound samples that are expected among those suspects."""


@dataclass(frozen=True)
class Estimates:
    """``(sample, factor)``: the signals of some views, each from that view alone."""

    mean: Array
    excess_variance: Array
    """Over a usual sample's, from gaps, noise or a low depth."""

    def whitening(self) -> Array:
        centred = self.mean - self.mean.mean(axis=0)
        gram = centred.T @ centred
        return symmetric_power(gram + RIDGE * np.trace(gram) / len(gram) * np.eye(len(gram)), -0.5)


class Mismatches(NamedTuple):
    """By sample: log p-values, which are 0 where there is no doubt, and positions of samples."""

    by_itself: Array
    """That its view disagrees with its other views."""
    best: Array
    """The sample that its view suits best."""
    as_a_pair: Array
    partner: Array
    """The sample with which an exchange of that view gains most."""

    @classmethod
    def none(cls, *shape: int) -> "Mismatches":
        return cls(np.zeros(shape), np.zeros(shape, int), np.zeros(shape), np.zeros(shape, int))


@dataclass(frozen=True)
class _Variates:
    """``(sample, variate)``, each as from an analysis without that sample."""

    a: Array
    b: Array
    r: Array
    inflation: Array
    """``(sample,)``: of the variance of a - b, which is 1 for a usual sample."""


def _variates(own: Estimates, others: Estimates, whitenings: list[Array], kept: Array) -> _Variates:
    """With X'Y = U diag(d) V', the direction u is X'Y v / d. A sample adds x y'v / d to that, and
    so |x|^2 b / d to its own variate."""
    x = (own.mean - own.mean.mean(axis=0)) @ whitenings[0]
    y = (others.mean - others.mean.mean(axis=0)) @ whitenings[1]
    u, d, vt = np.linalg.svd(x[kept].T @ y[kept], full_matrices=False)
    width = min(np.sum(d > 1e-9), MOST_VARIATES)
    u = u[:, :width]
    v = vt[:width].T
    a = x @ u - (kept * np.sum(x**2, axis=1))[:, None] * (y @ v) / d[:width]
    b = y @ v - (kept * np.sum(y**2, axis=1))[:, None] * (x @ u) / d[:width]
    excess = own.excess_variance @ (whitenings[0] @ u / a.std(axis=0)) ** 2
    excess += others.excess_variance @ (whitenings[1] @ v / b.std(axis=0)) ** 2
    a = stats.zscore(a)
    b = stats.zscore(b)
    r = np.clip(1 - np.mean((a - b)[kept] ** 2, axis=0) / 2, 0, LARGEST_CORRELATION)
    inflation = 1 + excess @ (r / (2 - 2 * r)) / max(r.sum(), 1e-9)
    return _Variates(a, b, r, inflation)


def log_tail(statistic: Array, weights: Array) -> Array:
    """log P(sum of w chi-squared(1) > statistic), far out, by the saddle-point approximation.

    With the cumulant function K(t) = -sum of log(1 - 2 w t) / 2, and t where K(t) - t s is least,
    that is K(t) - t s - log(t sqrt(2 pi K''(t))).
    """
    t = (1 - np.geomspace(0.99, 1e-4, 200)) / (2 * weights.max())
    rest = 1 - 2 * np.outer(t, weights)
    exponent = -np.log(rest).sum(axis=1) / 2 - np.outer(statistic, t)
    correction = np.log(t**2 * 4 * np.pi * np.sum((weights / rest) ** 2, axis=1)) / 2
    return np.minimum(exponent.min(axis=1) - correction[exponent.argmin(axis=1)].clip(0), 0)


def _studentised(log_ratio: Array, n: int) -> Array:
    """The variates and their correlations both come from the same n samples. So errors have the
    tails of Student's t, and sound studies keep to the level with about half as many degrees."""
    dof = n / 2
    return dof / 2 * np.log1p(2 * np.maximum(log_ratio, 0) / dof)


def _tested(variates: _Variates) -> Mismatches:
    """A sample may disagree with itself, or two may fit far better with their views exchanged."""
    a = variates.a
    b = variates.b
    r = variates.r
    n = len(a)
    found = Mismatches.none(n)
    if not r.any():
        return found
    weight = r / (1 - r**2)
    agreement = (a * b) @ weight
    of_others = b**2 @ (r * weight) / 2
    misfit = (a**2 @ (r * weight) / 2 + of_others - agreement) / variates.inflation  # -L
    worst = np.argsort(-misfit)[:MOST_CANDIDATES]
    cross = a[worst] * weight @ b.T
    # For a sound sample, -L is a sum of r (chi-squared - chi-squared) / 2.
    by_itself = log_tail(_studentised(misfit[worst], n), np.append(r, -r) / 2)
    best = np.argmax(cross - of_others, axis=1)
    by_itself[best == worst] = 0  # Nothing suits it better.

    # What L gains by an exchange. For sound samples its weights are r / (1 + r) and -r / (1 - r).
    gain = cross + b[worst] * weight @ a.T - agreement[worst, None] - agreement
    gain /= np.maximum.outer(variates.inflation[worst], variates.inflation)
    weights = np.append(r / (1 + r), -r / (1 - r))
    as_a_pair = log_tail(_studentised(gain.max(axis=1), n), weights) + np.log(n / 2)
    # A wrong view gains by an exchange with many samples, so each must choose the other.
    partner = gain.argmax(axis=1)
    as_a_pair[gain.argmax(axis=0)[partner] != np.arange(len(worst))] = 0
    for of_all, of_worst in zip(
        found, (by_itself, best, as_a_pair.clip(max=0), partner), strict=True
    ):
        of_all[worst] = of_worst
    return found


def mismatches(own: Estimates, others: Estimates) -> Mismatches:
    """Of one view against the others, for samples that have them all."""
    n = len(own.mean)
    if n < LEAST_SAMPLES or not own.mean.any() or not others.mean.any():
        return Mismatches.none(n)
    whitenings = [own.whitening(), others.whitening()]
    kept = np.ones(n, bool)
    for _ in range(ROUNDS):
        found = _tested(_variates(own, others, whitenings, kept))
        before = kept
        kept = np.minimum(found.by_itself, found.as_a_pair) > np.log(SUSPECT / (2 * n))
        if np.array_equal(kept, before):
            break
    return found


def blamed(found: Mismatches, of_two_views: Array) -> Mismatches:
    """From ``(sample, view)`` findings. One wrong view also disagrees with the sample's others, so
    only the worst is blamed; but of two views, either may be the wrong one."""
    samples = np.arange(len(of_two_views))
    view = found.as_a_pair.argmin(axis=1)
    partner = found.partner[samples, view]
    mutual = partner[partner] == samples
    as_a_pair = found.as_a_pair * (mutual[:, None] & (found.partner == partner[:, None]))
    log_p = np.minimum(found.by_itself, as_a_pair)
    worst = (log_p == log_p.min(axis=1, keepdims=True)) | of_two_views[:, None]
    return found._replace(by_itself=found.by_itself * worst, as_a_pair=as_a_pair * worst)
