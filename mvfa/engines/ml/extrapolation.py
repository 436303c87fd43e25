"""Anderson's acceleration of an iteration that creeps to its fixed point (Walker & Ni 2011)."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import inverse

MEMORY = 5
"""Steps that are mixed: a few more than there are slow directions."""
BOOST = 2.0
"""Near a saddle a mixture would point back at it. The plain move is then lengthened by this."""
MOST_BOOST = 4.0
"""If that recurs. A longer move would rarely climb, and each one that fails costs a pass."""


@dataclass(frozen=True)
class _Step:
    """One step of the iteration, or the difference between two."""

    image: Array
    move: Array
    """The image, less the point that it is the image of."""


class Extrapolation:
    """Call `ahead` with the image of each point, starting at ``first``; it gives the next point."""

    def __init__(self, first: Array) -> None:
        self._point = first
        self._boost = 1.0
        self._last: _Step | None = None
        self._changes: deque[_Step] = deque(maxlen=MEMORY)

    def ahead(self, image: Array) -> Array:
        step = _Step(image, image - self._point)
        if self._last is not None:  # The changes only steer, so float32 will do.
            of_image = (step.image - self._last.image).astype(np.float32)
            of_move = (step.move - self._last.move).astype(np.float32)
            self._changes.append(_Step(of_image, of_move))
        self._last = step
        mixed = self._mixed(step)
        backwards = (mixed - self._point) @ step.move < 0
        if backwards:
            self._boost = min(BOOST * self._boost, MOST_BOOST)
            self._point = self._point + self._boost * step.move
        else:
            self._boost = 1.0
            self._point = mixed
        return self._point

    def _mixed(self, step: _Step) -> Array:
        """The image, less the combination of changes that makes its move as short as can be."""
        mixed = step.image.copy()
        if not self._changes:
            return mixed
        # The weights c minimise |move - sum c_j (change of move)_j|.
        moves = [change.move for change in self._changes]
        gram = np.array([[one.astype(float) @ other for other in moves] for one in moves])
        weights = inverse(gram) @ [move @ step.move for move in moves]
        for weight, change in zip(weights, self._changes, strict=True):
            mixed -= weight * change.image
        return mixed
