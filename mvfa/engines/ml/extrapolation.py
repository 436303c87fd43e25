"""Anderson's acceleration of an iteration that creeps to its fixed point (Walker & Ni 2011)."""

from collections import deque

import numpy as np

from mvfa._typing import Array
from mvfa.core.linalg import inverse

MEMORY = 5
"""Steps that are mixed: a few more than there are slow directions."""
BOOST, MOST_BOOST = 2.0, 4.0
"""Near a saddle a mixture would point back at it. The plain move is then lengthened instead."""


class Extrapolation:
    """Call `ahead` with the image of each point, starting at ``first``; it gives the next point."""

    def __init__(self, first: Array) -> None:
        self._point, self._boost = first, 1.0
        self._last: tuple[Array, Array] | None = None
        self._changes: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        """Of the image and of the move, from one step to the next. They need no more digits."""

    def ahead(self, image: Array) -> Array:
        before, mixed = self._point, image.copy()
        move = image - before
        if self._last is not None:
            of_image, of_move = image - self._last[0], move - self._last[1]
            self._changes.append((of_image.astype(np.float32), of_move.astype(np.float32)))
            # Take away the combination of changes that makes the move as short as can be.
            moves = [change for _, change in self._changes]
            products = np.array([[a.astype(float) @ b for b in moves] for a in moves])
            weights = inverse(products) @ [change @ move for change in moves]
            for weight, (change, _) in zip(weights, self._changes, strict=True):
                mixed -= weight * change
        self._last = image, move
        backwards = (mixed - before) @ move < 0
        self._boost = min(BOOST * self._boost, MOST_BOOST) if backwards else 1.0
        self._point = before + self._boost * move if backwards else mixed
        return self._point
