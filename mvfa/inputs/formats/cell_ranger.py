"""Cell Ranger's matrices, as it writes them and as GEO keeps them. They stay sparse."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from mvfa._messages import listing, require, warn
from mvfa.inputs.view import TableView

_KINDS = {"Gene Expression": "rna", "Antibody Capture": "adt", "Peaks": "atac"}
_MATRIX = re.compile(r"\.mtx(\.gz)?$")
_BARCODES = re.compile(r"barcodes.*\.(tsv|txt)(\.gz)?$")
_FEATURES = re.compile(r"((features|genes).*\.(tsv|txt)|peaks.*\.bed)(\.gz)?$")
_ROLE = re.compile(r"[-_.]?(matrix|barcodes|features|genes|peaks)|\.(mtx|tsv|txt|bed|h5)(\.gz)?$")
"""What a file's name has besides the name of its library."""


@dataclass(frozen=True)
class _Library:
    name: str
    matrix: Any
    """``(barcode, feature)``."""
    barcodes: pd.Index
    features: pd.DataFrame
    """The ID, the symbol and the type, as far as they are given."""


def matrix_files(path: Path) -> list[Path]:
    """The path itself if it is a matrix, or else those in that folder, or in its folders."""
    if not path.is_dir():
        return _matrices([path])
    return _matrices(sorted(path.iterdir())) or _matrices(sorted(path.glob("*/*.mtx*")))


def _matrices(found: list[Path]) -> list[Path]:
    # A file may be there both packed and unpacked.
    plain = [x for x in found if not (x.suffix == ".gz" and x.with_suffix("") in found)]
    return [x for x in plain if _MATRIX.search(x.name)] or [x for x in plain if _is_hdf5(x)]


def read_matrices(path: Path) -> dict[str, TableView]:
    """Libraries of the same features are stacked, and those of different features are views."""
    files = matrix_files(path)
    one_file = f"Give the path of one matrix, such as {files[0]}."
    folder = path if path.is_dir() else path.parent
    places = [x.relative_to(folder).as_posix() for x in files]
    if all(any(re.search(rf"{kind}[_/]", x) for x in places) for kind in ("raw", "filtered")):
        raise ValueError(f"{path} has both raw and filtered matrices of its cells. {one_file}")
    libraries = []
    for file, place in zip(files, places, strict=True):
        name = _library_name(place.replace("/", "_"))
        libraries += _hdf5(file, name) if _is_hdf5(file) else [_market(file, name)]
    for library in libraries:
        n, p = library.matrix.shape
        if (n, p) != (len(library.barcodes), len(library.features)):
            raise ValueError(
                f"{path}: the matrix {library.name} is for {n} barcodes and {p} features, but "
                f"{len(library.barcodes)} and {len(library.features)} are listed."
            )
    if len(libraries) == 1:
        return _by_kind(path, libraries[0])
    if all(x.features[0].equals(libraries[0].features[0]) for x in libraries):
        return _stacked(path, libraries)
    if pd.concat([x.features[0].drop_duplicates() for x in libraries]).duplicated().any():
        raise ValueError(
            f"{path}: the matrices {listing(x.name for x in libraries)} share only some of their "
            f"features, so they are neither parts of one view nor different views. {one_file}"
        )
    return {
        f"{library.name}_{kind}".rstrip("_"): view
        for library in libraries
        for kind, view in _by_kind(path, library).items()
    }


def _library_name(file_name: str) -> str:
    return _ROLE.sub("", file_name).strip("-_.")


def _companions(matrix: Path, candidates: list[Path]) -> list[Path]:
    """The files whose library's name is the matrix's, or starts it; the longest name first.

    So GSM1_barcodes.tsv goes with GSM1_counts.mtx, unless there is a GSM1_matrix.mtx too.
    """
    name = _library_name(matrix.name)
    taken = {_library_name(x.name) for x in matrix_files(matrix.parent)} - {name}
    starts = {name[: cut.start()] for cut in re.finditer(r"[-_.]|$", name)} - taken
    own = [x for x in candidates if _library_name(x.name) in starts]
    return sorted(own, key=lambda x: (-len(_library_name(x.name)), ".txt" in x.suffixes))


def _market(path: Path, name: str) -> _Library:
    """Features are the rows of matrix.mtx. Version 2 has genes.tsv; GEO adds to every name."""

    def companion(kind: re.Pattern[str], usual: str) -> pd.DataFrame:
        found = [x for x in sorted(path.parent.iterdir()) if kind.search(x.name)]
        own = _companions(path, found)
        # A series may have one list of features for all its matrices.
        if not own and len({x.name.removesuffix(".gz") for x in found}) != 1:
            raise ValueError(
                f"{path} needs a {usual} beside it, whose name starts in the same way."
            )
        options: dict[str, Any] = {"header": None, "na_filter": False, "quoting": csv.QUOTE_NONE}
        return pd.read_csv((own or found)[0], sep="\t", dtype=str, **options)

    barcodes = pd.Index(companion(_BARCODES, "barcodes.tsv")[0])
    features = companion(_FEATURES, "features.tsv")
    if features.shape[1] == 3 and features[2].str.isdigit().all():
        features = (features[0] + ":" + features[1] + "-" + features[2]).to_frame()
    try:
        return _Library(name, scipy.io.mmread(path).T, barcodes, features)
    except ValueError as error:
        raise ValueError(f"{path} is damaged or cut short ({error}).") from None


def _is_hdf5(path: Path) -> bool:
    if path.suffix.lower() != ".h5":
        return False
    try:
        with require("h5py", "mudata").File(path) as file:
            return any(f"{name}/barcodes" in file and f"{name}/indptr" in file for name in file)
    except (ImportError, OSError):
        return False  # It may be netCDF, whose reader will say what is wrong.


def _hdf5(path: Path, name: str) -> list[_Library]:
    """A compressed column for each barcode. Version 2 has a group for each genome."""
    libraries = []
    with require("h5py", "mudata").File(path) as file:
        genomes = [key for key in file if f"{key}/barcodes" in file]
        for genome in genomes:
            group = file[genome]
            parts = tuple(group[part][:] for part in ("data", "indices", "indptr"))
            matrix = scipy.sparse.csr_array(parts, shape=tuple(group["shape"][:][::-1]))
            described = ["features/id", "features/name", "features/feature_type"]
            described = described if "features" in group else ["genes", "gene_names"]
            features = pd.DataFrame({k: group[x].asstr()[:] for k, x in enumerate(described)})
            barcodes = pd.Index(group["barcodes"].asstr()[:])
            own_name = genome if len(genomes) > 1 else name
            libraries.append(_Library(own_name, matrix, barcodes, features))
    return libraries


def _stacked(path: Path, libraries: list[_Library]) -> dict[str, TableView]:
    """The same barcode in two libraries is two cells."""
    names = [x.name for x in libraries]
    labels = pd.Index([f"{x.name}_{barcode}" for x in libraries for barcode in x.barcodes])
    warn(
        f"{path}: the cells of the matrices {listing(names)} were put together, with labels such "
        f"as {labels[0]!r}. The coordinate 'library' says where each comes from."
    )
    matrix = scipy.sparse.vstack([x.matrix for x in libraries])
    views = _by_kind(path, _Library("", matrix, labels, libraries[0].features))
    for view in views.values():
        view.sample_notes["library"] = np.repeat(names, [len(x.barcodes) for x in libraries])
    return views


def _by_kind(path: Path, library: _Library) -> dict[str, TableView]:
    """One view for each type of feature; a single one has the empty name."""
    matrix, features, views = scipy.sparse.csc_array(library.matrix), library.features, {}
    kinds = features.groupby(features.get(2, pd.Series("", features.index)), sort=False)
    for kind, part in kinds:
        name = _KINDS.get(kind, re.sub(r"\W+", "_", kind).lower()) if len(kinds) > 1 else ""
        notes = {"symbol": part[1].to_numpy()} if 1 in part else {}
        values = matrix[:, part.index]
        views[name] = TableView(path, values, library.barcodes, pd.Index(part[0]), {}, notes)
    return views
