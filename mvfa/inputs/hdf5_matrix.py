"""A matrix in an open HDF5 file, in a form that can be sent to dask's workers."""

import os
from typing import Any

from mvfa._messages import require


class Hdf5Matrix:
    """h5py's own objects cannot be pickled. A copy of this one opens the file again to read."""

    def __init__(self, dataset: Any) -> None:
        self.shape = dataset.shape
        self.dtype = dataset.dtype
        self.ndim = dataset.ndim
        self.chunks = dataset.chunks
        self._dataset = dataset
        self._path = os.path.abspath(dataset.file.filename)  # Workers may run in another folder.
        self._name = dataset.name

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_dataset": None}

    def __getitem__(self, key: Any) -> Any:
        if self._dataset is not None:
            return self._dataset[key]
        h5py = require("h5py", "mudata")
        try:
            file = h5py.File(self._path)
        except BlockingIOError:  # The user's process has it open for writing.
            file = h5py.File(self._path, locking=False)
        with file:
            return file[self._name][key]
