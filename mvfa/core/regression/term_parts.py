"""The parts of a formula's terms, fixed on the design of a fit.

A smooth is a basis whose columns carry their prior (Wood 2017, section 5.8): with independent
coefficients of equal variance, it is a Gaussian process with the `matern` covariance. So its
columns keep their relative sizes, and one fitted shrinkage sets how far a factor may wiggle.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from mvfa._typing import Array
from mvfa.core.missing_covariates.distribution import evenly
from mvfa.core.regression.smooth import covering_points, whitening
from mvfa.core.regression.terms import Part, level_codes, matern

CURVE_LANDMARKS = 40
"""A curve can then turn some twenty times. Its shrinkage, and not this, makes it smooth."""
STEPS_BETWEEN_VISITS = 3
"""Landmarks between a few fixed times change no fitted value, but let a band widen there."""
MAP_LANDMARKS = 500
"""Some twenty across, which resolves the layers of a cortex. The cost grows as the square."""
SAMPLES_A_LANDMARK = 2
"""With a landmark at every sample, a rough map could not be told from a factor's random part."""
DEVIATION_COLUMNS = 200
"""That the levels of a ``by=`` divide among them. Each step costs their cube for each factor."""
FEWEST_DEVIATION_SHAPES = 3
"""However many levels there are, each may still differ in its trend and in two bends."""
MOST_ROWS = 10_000
"""Of the samples from which a smooth takes its axes, which only order and scale its columns."""
_NO_POINTS = np.empty((0, 0))


def as_given(columns: Array, centre: Array | None = None) -> Part:
    """Some columns of the design, less any ``centre``."""
    shift = np.zeros(len(columns)) if centre is None else -centre
    return Part("columns", tuple(columns.tolist()), np.eye(len(columns)), shift, _NO_POINTS)


def with_baseline(columns: Array) -> Part:
    """The indicators of all levels of a category, of which the design lacks the first."""
    identity = np.eye(len(columns) + 1)
    matrix = identity[1:] - identity[0]
    return Part("columns", tuple(columns.tolist()), matrix, identity[0], _NO_POINTS)


def _contrasts(frequency: Array) -> Array:
    """``(level, level - 1)``: turns independent deviations into ones that average to 0.

    Its rows are (indicator - frequency) H, for Helmert's orthonormal contrasts H. So no level is a
    baseline, and the common curve is that of the samples as a whole.
    """
    helmert = scipy.linalg.helmert(len(frequency)).T
    contrasts = helmert - frequency @ helmert
    return contrasts / np.sqrt(frequency @ np.sum(contrasts**2, axis=1))


def category_contrasts(design: Array, columns: Array) -> Part:
    """The ``by=`` of a category that the design holds as indicators."""
    indicators = with_baseline(columns)
    contrasts = _contrasts(indicators(design).mean(axis=0))
    matrix = indicators.matrix @ contrasts
    return replace(indicators, matrix=matrix, shift=indicators.shift @ contrasts)


def level_contrasts(design: Array, column: int, n_levels: int) -> Part:
    """The ``by=`` of level numbers. An unknown level follows the common curve."""
    counts = np.bincount(level_codes(design[:, column]), minlength=n_levels + 1)[1:]
    matrix = np.vstack([np.zeros(n_levels - 1), _contrasts(counts / counts.sum())])
    return Part("levels", (column,), matrix, np.zeros(n_levels - 1), _NO_POINTS)


def standardised(design: Array, column: int) -> Part:
    """The ``by=`` of a number, to which the deviation is proportional."""
    values = design[:, column]
    matrix = np.array([[1 / values.std()]])
    return Part("columns", (column,), matrix, -values.mean() * matrix[0], _NO_POINTS)


def n_landmarks(n_dimensions: int, n_samples: int) -> int:
    """The default for ``k=``."""
    if n_dimensions == 1:
        return CURVE_LANDMARKS
    return max(min(MAP_LANDMARKS, n_samples // SAMPLES_A_LANDMARK), 3)


def _landmarks(places: Array, count: int) -> Array:
    distinct = np.unique(places, axis=0)
    if places.shape[1] == 1:
        steps = min((count - 1) // (len(distinct) - 1), STEPS_BETWEEN_VISITS)
        count = steps * (len(distinct) - 1) + 1 if steps else count
        return np.quantile(distinct, np.linspace(0, 1, count), axis=0)
    if len(distinct) <= count:
        return distinct
    centre = distinct.mean(axis=0)
    return covering_points(distinct - centre, count) + centre


def smooth(design: Array, columns: tuple[int, ...], count: int) -> Part:
    """A field on ``count`` landmarks, centred, with a mean variance of 1, the broadest shape first.

    With K the kernel among the landmarks, the columns k(x)' K^-1/2 have the products
    k(x)' K^-1 k(x'), which is Nystrom's approximation of the kernel. Its range is the extent of the
    samples: only the variance over the range can be told from data (Zhang 2004).
    """
    places = design[:, columns]
    extent = float(np.linalg.norm(np.ptp(places, axis=0)))
    points = _landmarks(places, count)
    inverse_root = whitening(matern(points, points, extent), 1e-13)
    some = evenly(places[np.lexsort(places.T)], MOST_ROWS)
    basis = matern(some, points, extent) @ inverse_root
    centre = basis.mean(axis=0)
    basis -= centre
    # The landmarks count a little too, which keeps and orders the shapes that no sample shows.
    between = matern(points, points, extent) @ inverse_root - centre
    gram = basis.T @ basis / len(basis) + 1e-3 * between.T @ between / len(between)
    variances, axes = np.linalg.eigh(gram)
    kept = np.flatnonzero(variances > 1e-13 * variances[-1])[::-1]
    axes = axes[:, kept] / np.sqrt(variances[kept].sum())
    return Part("kernel", columns, inverse_root @ axes, -centre @ axes, points, extent)


def deviation_shapes(common: Part, n_contrasts: int, with_level: bool) -> Part:
    """The broadest shapes of a smooth; ``with_level``, after a constant of as much variance."""
    count = max(DEVIATION_COLUMNS // n_contrasts, FEWEST_DEVIATION_SHAPES)
    matrix = common.matrix[:, :count]
    shift = common.shift[:count]
    if with_level:
        matrix = np.column_stack([np.zeros(len(matrix)), matrix]) / np.sqrt(2)
        shift = np.append(1.0, shift) / np.sqrt(2)
    return replace(common, matrix=np.ascontiguousarray(matrix), shift=shift)
