"""The labels of one side of a matrix, kept apart from the data that they came with."""

import copy
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.labels.samples import in_one_precision


def avoiding(names: Iterable[Hashable], reserved: Collection[Hashable]) -> dict[Hashable, str]:
    """New names, with trailing underscores, for those that are reserved."""
    taken = {*names}
    renames = {}
    for name in sorted(taken & {*reserved}, key=str):
        new = f"{name}_"
        while new in taken or new in reserved:
            new += "_"
        renames[name] = new
        taken.add(new)
    return renames


@dataclass(frozen=True)
class Frame:
    """Dimensions and their coordinates: the samples, or the features of a view."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    labels: xr.Dataset
    """Coordinates only."""

    @classmethod
    def of(
        cls, data: xr.Dataset | xr.DataArray, dims: tuple[Hashable, ...], scalars: bool = False
    ) -> "Frame":
        """A copy, in memory, of the coordinates that lie along ``dims`` alone."""
        labels = data.coords.to_dataset()
        others = [
            name
            for name, coordinate in labels.coords.items()
            if not {*coordinate.dims} <= {*dims} or not (coordinate.dims or scalars)
        ]
        labels = labels.drop_vars(others).compute()  # A copy, with encodings of its own.
        # In the xarray of 2025, drop_encoding leaves a categorical that cannot be indexed.
        for variable in labels.variables.values():
            variable.encoding = {}
        labels.attrs = {}
        return cls(dims, tuple(data.sizes[dim] for dim in dims), labels.copy(deep=True))

    @property
    def names(self) -> list[Hashable]:
        return [*self.dims, *self.labels.coords]

    def renamed(self, renames: dict[Hashable, str]) -> "Frame":
        if not renames:
            return self
        known = {*self.labels.coords, *self.labels.dims}
        labels = self.labels.rename({old: new for old, new in renames.items() if old in known})
        return Frame(tuple(renames.get(dim, dim) for dim in self.dims), self.shape, labels)

    def label(self, values: Array) -> xr.DataArray:
        """Label an array with one value for each position of this frame."""
        coords = copy.deepcopy(self.labels).coords
        return xr.DataArray(values.reshape(self.shape), dims=self.dims).assign_coords(coords)

    def label_with(self, other: "Frame", values: object) -> xr.DataArray:
        """Label an array whose dimensions are this frame's and then the other's."""
        first = self.renamed(avoiding(self.names, other.names))
        array = xr.DataArray(values, dims=first.dims + other.dims)
        for frame in (first, other):
            array = array.assign_coords(copy.deepcopy(frame.labels).coords)
        return array

    def at(self, positions: Iterable[int]) -> list[object]:
        """The labels at some flat positions; tuples if there are several dimensions."""
        indexes = [self.labels.indexes.get(dim) for dim in self.dims]
        names: list[object] = []
        for position in positions:
            at = zip(indexes, np.unravel_index(position, self.shape), strict=True)
            label = [int(i) if index is None else index[i : i + 1].tolist()[0] for index, i in at]
            names.append(label[0] if len(label) == 1 else tuple(label))
        return names

    def describe(self, positions: Iterable[int]) -> str:
        return listing(self.at(positions))

    def locate(self, view: xr.DataArray) -> Array:
        """The flat position here of each feature of a view, or -1 for a feature unknown here.

        The view's dimensions are its samples and then this frame's, in order.
        """
        positions = np.zeros((), dtype=int)
        for dim, size in zip(self.dims, self.shape, strict=True):
            along = self._locate_along(view, dim, size)
            known = (positions[..., None] >= 0) & (along >= 0)
            positions = np.where(known, positions[..., None] * size + along, -1)
        return positions

    def _locate_along(self, view: xr.DataArray, dim: Hashable, size: int) -> Array:
        fitted, given = self.labels.indexes.get(dim), view.indexes.get(dim)
        if fitted is not None and given is not None:
            fitted, given = in_one_precision(fitted, given)
        if fitted is None or given is None or fitted.equals(given):
            if view.sizes[dim] != size:
                raise ValueError(
                    f"View {view.name!r} has {view.sizes[dim]} features along {dim!r} and the fit "
                    f"has {size}. Without labels on both sides they are matched by position."
                )
            return np.arange(size)
        for index in (fitted, given):
            if not index.is_unique:
                raise ValueError(
                    f"View {view.name!r} has the duplicate feature labels "
                    f"{listing(index[index.duplicated()].unique())}, so its features must come in "
                    "the fitted order."
                )
        if len(lacking := fitted[~fitted.isin(given)]):
            raise ValueError(
                f"View {view.name!r} lacks the fitted features {listing(lacking)}. To treat them "
                f"as gaps, reindex the Dataset along {dim!r}, which fills them with NaN."
            )
        return fitted.get_indexer(given)
