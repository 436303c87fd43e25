"""Anderson's acceleration of the rounds over tall views with gaps.

A round maps the cross-products that a fit was made on to those that it expects. That is EM, which
creeps where a factor rests on one feature, and so is unknown in its gaps. Cross-products, unlike
loadings, have no free rotation, and can be mixed as they are (Walker & Ni 2011).
"""

from collections import deque
from dataclasses import replace

import numpy as np

from mvfa._typing import Array
from mvfa.core.data import Data, Pool
from mvfa.core.views import DenseView

MEMORY = 6
"""Rounds that are mixed: a few more than there are slow directions."""
SLOW = 0.3
"""While a round's move is below this share of the one before, plain rounds do as well."""
BOOST, MOST_BOOST = 2.0, 4.0
"""Near a saddle a mixture would point back at it. The plain move is then lengthened instead."""


def _flat(data: Data, pools: list[Pool]) -> Array:
    outside = [view.outside for view in data.views if isinstance(view, DenseView)]
    return np.concatenate([*(pool.gram.ravel() for pool in pools), outside])


def _like(data: Data, pools: list[Pool], flat: Array) -> Data:
    grams, outside = np.split(flat, [-len(data.views)])
    grams = grams.reshape(len(pools), *pools[0].gram.shape)
    pools = [replace(pool, gram=gram) for pool, gram in zip(pools, grams, strict=True)]
    return Data.of_pools(pools, [view.width for view in data.views], outside)


class Extrapolation:
    """Call `ahead` with each round's stand-in, and fit whatever it returns in its place."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """After a round that did not follow `ahead`, or did not climb."""
        self._fitted: Array | None = None
        self._rounds: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        self._boost, self._slow = 1.0, False

    def ahead(self, data: Data) -> Data | None:
        """None if the stand-in is best taken as it is."""
        pools = data.pools()
        before, self._fitted = self._fitted, (expected := _flat(data, pools))
        if before is None:
            return None
        self._rounds.append((expected, move := expected - before))
        if len(self._rounds) < 2:
            return None
        products = np.array([[a @ b for _, a in self._rounds] for _, b in self._rounds])
        sizes = np.sqrt(products.diagonal()) + 1e-150
        self._slow |= bool(sizes[-1] > SLOW * sizes[-2])
        if not self._slow:
            return None
        # The weights add up to 1, and make the mixture of the moves as short as can be.
        balanced = products / np.outer(sizes, sizes) + 1e-9 * np.eye(len(sizes))
        weights = np.linalg.solve(balanced, 1 / sizes) / sizes
        mixed = sum(w * x for w, (x, _) in zip(weights / weights.sum(), self._rounds, strict=True))
        backwards = (mixed - before) @ move < move @ move / 2
        self._boost = min(BOOST * self._boost, MOST_BOOST) if backwards else 1.0
        self._fitted = before + self._boost * move if backwards else np.asarray(mixed)
        return _like(data, pools, self._fitted)
