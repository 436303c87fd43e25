"""A folder of finished passes. The fit is deterministic, so a new run replays them."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mvfa._atomic import atomic_path
from mvfa._messages import listing
from mvfa._typing import Array
from mvfa.engines.passes.job import Job, Kernel, Partials, Piece

_MANIFEST = "mvfa-checkpoint.json"
_COLUMN_SALT = 1
_ROW_SALT = 2**40
"""Far from the columns' salt, so that no row gets the multiplier of a column."""


def digest(arrays: Iterable[Array]) -> str:
    """A hash of the shapes, types and values of some arrays."""
    state = hashlib.blake2b(digest_size=16)
    for array in arrays:
        state.update(repr((array.shape, array.dtype.str)).encode())
        state.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return state.hexdigest()


def _values(argument: Any) -> Iterator[Array]:
    """The numbers, strings and arrays in what `functools.partial` has bound to a kernel."""
    if isinstance(argument, np.ndarray | np.generic | int | float | str):
        yield np.asarray(argument)
    elif isinstance(argument, partial):  # A kernel that another one wraps.
        yield from _values([argument.func.__name__, argument.keywords])
    elif isinstance(argument, Mapping):
        yield from _values(list(argument.items()))
    elif isinstance(argument, list | tuple):
        for item in argument:
            yield from _values(item)
    elif is_dataclass(argument) and not isinstance(argument, type):
        yield from _values([getattr(argument, item.name) for item in fields(argument)])


def _scrambled(start: int, size: int, salt: int) -> Array:
    """Odd 64-bit multipliers that look random in the position; the constants are SplitMix64's."""
    positions = np.arange(start, start + size, dtype=np.uint64)
    words = (positions + np.uint64(salt)) * np.uint64(0x9E3779B97F4A7C15)
    words ^= words >> np.uint64(29)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    return words | np.uint64(1)


def _with_checksum(kernel: Kernel, piece: Piece, **operands: Array) -> Partials:
    """Add to a kernel's outputs a checksum of each view that no tiling changes.

    It is the sum over entries of a_i bits_ij b_j, modulo 2^64, with `_scrambled` a and b.
    """
    partials = kernel(piece, **operands)
    for name, block in zip(piece.names, piece.blocks, strict=True):
        height, width = block.shape
        words = block.astype(np.float64).view(np.uint64)
        # Whole numbers differ only in their high bits, most of which a product would push out.
        words ^= words >> np.uint64(32)
        by_row = words @ _scrambled(piece.column, width, _COLUMN_SALT)
        partials["checksum", name] = int(by_row @ _scrambled(piece.row, height, _ROW_SALT))
    return partials


class Checkpoint:
    """``identity`` describes the request; the values of the views are checked as they are read."""

    def __init__(self, path: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self.path = Path(path).expanduser()
        self.identity = json.loads(json.dumps(identity))
        self.checksums: dict[str, int] = {}
        self.verified: set[str] = set()
        """The views that this run has read, and found to be those of the stored passes."""
        self.replayed: set[str] = set()
        """The views for which this run has used a stored pass."""
        if (self.path / _MANIFEST).is_file():
            self._resume()
        else:
            self._check_free()

    def _check_free(self) -> None:
        """Refuse a path that holds something else, or at which no folder can be written."""
        holds_files = self.path.is_dir() and any(self.path.glob("[!.]*"))
        if self.path.is_file() or holds_files:
            self._refuse("is not an mvfa checkpoint")
        absolute = self.path.absolute()
        nearest = next(folder for folder in (absolute, *absolute.parents) if folder.exists())
        if not os.access(nearest, os.W_OK | os.X_OK):
            self._refuse("cannot be written")

    def _resume(self) -> None:
        try:
            stored = json.loads((self.path / _MANIFEST).read_text())
            identity = dict(stored["identity"])
            self.checksums = dict(stored["checksums"])
        except (ValueError, KeyError, TypeError):
            self._refuse("is damaged")
        changed = [key for key, value in self.identity.items() if identity.get(key) != value]
        if changed:
            self._refuse(f"comes from a fit with other {listing(changed)}")

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"The checkpoint {str(self.path)!r} {reason}. Give another path, or remove this one."
        )

    def key(self, jobs: Sequence[Job]) -> str:
        """Names a pass by all that it computes with, so that only the same pass can reuse it."""
        kernel_names = []
        view_names = []
        operands: list[Array] = []
        bound_arguments: list[Array] = []
        for job in jobs:
            # A kernel is a plain function, or a `functools.partial` of one.
            kernel_names.append(getattr(job.kernel, "func", job.kernel).__name__)
            view_names.append([source.name for source in job.sources])
            operands += [*job.by_row.values(), *job.by_column.values()]
            bound_arguments += _values(getattr(job.kernel, "keywords", {}))
        names = np.array(json.dumps([kernel_names, view_names]))
        return digest([names, *operands, *bound_arguments])

    def wrap(self, job: Job) -> Kernel:
        """The job's kernel, which also gives the checksums that `compare` takes."""
        return partial(_with_checksum, job.kernel)

    def compare(self, partials: Sequence[Partials]) -> None:
        """Take the checksums out of a pass's outputs, and hold them against the stored ones."""
        for outputs in partials:
            for key in [key for key in outputs if key[0] == "checksum"]:
                name = key[1]
                checksum = outputs.pop(key) % 2**64
                stored = self.checksums.setdefault(name, checksum)
                if stored != checksum:
                    self._refuse(f"comes from other data: the values of view {name!r} differ")
                self.verified.add(name)

    def load(self, key: str, n_jobs: int) -> list[dict[str, Array]] | None:
        """A stored pass, or None if it is absent or damaged and must be computed."""
        results: list[dict[str, Array]] = [{} for _ in range(n_jobs)]
        try:
            with open(self.path / f"pass-{key}.npz", "rb") as file, np.load(file) as stored:
                for label in stored:
                    job, name = label.split("-", 1)
                    results[int(job)][name] = stored[label]
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        return results

    def save(self, key: str, results: Sequence[dict[str, Array]]) -> None:
        """Store the results of a pass's jobs, each array under its job's number and its name."""
        self.path.mkdir(parents=True, exist_ok=True)
        with atomic_path(self.path / _MANIFEST, overwrite=True) as temporary:
            manifest = {"identity": self.identity, "checksums": self.checksums}
            Path(temporary).write_text(json.dumps(manifest, indent=1))
        arrays: dict[str, Any] = {}
        for job, result in enumerate(results):
            for name, array in result.items():
                arrays[f"{job}-{name}"] = array
        target = self.path / f"pass-{key}.npz"
        with atomic_path(target, overwrite=True) as temporary, open(temporary, "wb") as file:
            np.savez(file, **arrays)
