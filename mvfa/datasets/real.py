"""Loaders of real data. Each data set has a card in the repository's ``datasets/`` folder."""

import os
from importlib import resources
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from mvfa._messages import check_choice, listing, require

_GITHUB = "https://raw.githubusercontent.com/"
_SIFA = _GITHUB + "reagan0323/SIFA/647793acad06ffae4e4c894dabb22801db4d7b85/MatlabCode/"
_MIXOMICS = _GITHUB + "mixOmicsTeam/mixOmics/d732983ad52fdd7fb2496a7ca8ac1bec501a63ab/data/"
_SHA256 = {
    "GTEx_data.mat": "adb0527df833dcf99a9cd16a6b8f71961ea9e8ac1921faf4d0f60e9e29d5ad80",
    "Growth_data.mat": "ea83ef3b024cd920d3fb1f926b1bc0b72bd34fd38057b1a2505f56193b302477",
    "breast.TCGA.rda": "0812db063ceee018470b59249a27289e8231909b9ec858c9b3e8fc9ead67af48",
}


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def load_nutrimouse() -> xr.Dataset:
    """Liver gene expression and fatty acids of 40 mice (Martin et al. 2007).

    The views are ``gene`` (120 genes) and ``lipid`` (21 fatty acids), and the covariates are the
    coordinates ``genotype`` and ``diet``.

    Examples
    --------
    >>> dict(load_nutrimouse().sizes)
    {'sample': 40, 'gene_id': 120, 'lipid_id': 21}
    """
    packed = resources.files("mvfa.datasets") / "nutrimouse.npz"
    with packed.open("rb") as file, np.load(file) as arrays:
        views = {name: (("sample", f"{name}_id"), arrays[name]) for name in ("gene", "lipid")}
        coords: dict[str, Any] = {"sample": _numbered("mouse", 40)}
        coords |= {name: arrays[name] for name in ("gene_id", "lipid_id")}
        coords |= {name: ("sample", arrays[name]) for name in ("genotype", "diet")}
    ds = xr.Dataset(views, coords, {"source": "Martin et al. (2007), Hepatology 45, 767-777"})
    ds["lipid"].attrs["units"] = "percent"
    return ds


def _located(folder: str, name: str, path: str | os.PathLike[str] | None) -> Path:
    """The user's copy, or else one that is downloaded once and checked."""
    if path is not None:
        return Path(path).expanduser()
    pooch = require("pooch", "datasets")
    try:
        return Path(pooch.retrieve(folder + name, _SHA256[name], name, pooch.os_cache("mvfa")))
    except OSError as error:
        raise OSError(f"Could not download {folder + name}; pass a copy as path=.") from error


def _read(name: str, path: str | os.PathLike[str] | None, shapes: dict[str, Any]) -> dict[str, Any]:
    import scipy.io

    path = _located(_SIFA, name, path)
    with path.open("rb") as file:
        try:
            arrays = scipy.io.loadmat(file)
        except Exception as error:
            raise ValueError(f"{path} is not a readable MATLAB file; expected {name}.") from error
    if wrong := [key for key, shape in shapes.items() if np.shape(arrays.get(key, 0)) != shape]:
        raise ValueError(
            f"{path} is not {name}: it lacks {listing(wrong)}, or their shapes differ."
        )
    return arrays


def fetch_gtex(path: str | os.PathLike[str] | None = None) -> xr.Dataset:
    """Expression of 191 p53-pathway genes in three tissues of 204 GTEx donors.

    The views are ``muscle``, ``blood`` and ``skin``. The covariates are the coordinates
    ``genotype`` (30 principal components), ``sex`` and ``platform``. The source names no genes or
    donors, and codes sex and platform as 1 and 2 without saying which is which.

    Parameters
    ----------
    path
        A copy of ``GTEx_data.mat``. By default it is downloaded once, which needs pooch.
    """
    tissues = ("muscle", "blood", "skin")
    shapes = dict.fromkeys(tissues, (204, 191)) | {"snpsCIS": (204, 30), "cvrt": (204, 2)}
    arrays = _read("GTEx_data.mat", path, shapes)
    platform, sex = arrays["cvrt"].astype(int).astype("U1").T
    coords = {
        "sample": _numbered("donor", 204),
        "gene": _numbered("gene", 191),
        "component": _numbered("PC", 30),
        "genotype": (("sample", "component"), arrays["snpsCIS"]),
        "sex": ("sample", sex),
        "platform": ("sample", platform),
    }
    views = {name: (("sample", "gene"), arrays[name]) for name in tissues}
    return xr.Dataset(views, coords, {"source": "GTEx v6, as prepared by Li & Jung (2017)"})


def fetch_growth(path: str | os.PathLike[str] | None = None) -> xr.Dataset:
    """Growth velocity of 39 boys and 54 girls at 101 ages, from the Berkeley Growth Study.

    The view is ``velocity(sample, age)``, and the covariate is the coordinate ``sex``.

    Parameters
    ----------
    path
        A copy of ``Growth_data.mat``. By default it is downloaded once, which needs pooch.
    """
    arrays = _read("Growth_data.mat", path, {"t": (101, 1), "hgt_both_vel": (101, 93)})
    coords = {
        "sample": _numbered("boy", 39) + _numbered("girl", 54),
        "age": ("age", arrays["t"].ravel().astype(float), {"units": "year"}),
        "sex": ("sample", np.repeat(["boy", "girl"], [39, 54])),
    }
    velocity = ("sample", "age"), arrays["hgt_both_vel"].T, {"units": "cm/year"}
    source = "Berkeley Growth Study (Tuddenham & Snyder 1954), as prepared by Li & Jung (2017)"
    return xr.Dataset({"velocity": velocity}, coords, {"source": source})


def fetch_breast_tcga(
    path: str | os.PathLike[str] | None = None, *, subset: Literal["train", "test"] = "train"
) -> xr.Dataset:
    """Breast tumours of The Cancer Genome Atlas, as prepared by Singh et al. (2019).

    The views are ``mirna`` (184 microRNAs), ``mrna`` (200 genes) and ``protein`` (142 proteins),
    all normalised and on a log scale. The covariate is the coordinate ``subtype``: Basal, Her2 or
    LumA. Reading the file needs rdata.

    Parameters
    ----------
    path
        A copy of ``breast.TCGA.rda``. By default it is downloaded once, which needs pooch.
    subset
        ``"train"`` has 150 tumours. ``"test"`` has 70 others, without the proteins.
    """
    check_choice("subset", subset, ["train", "test"])
    rdata, name = require("rdata", "datasets"), "breast.TCGA.rda"
    path = _located(_MIXOMICS, name, path)
    with path.open("rb") as file:
        try:
            objects = rdata.conversion.convert(
                rdata.parser.parse_data(file.read(), extension=".rda")
            )
        except Exception as error:
            raise ValueError(f"{path} is not a readable R data file; expected {name}.") from error
    try:
        tables = objects["breast.TCGA"][f"data.{subset}"]
        views = {
            view: _labelled_matrix(tables[view], f"{view}_id")
            for view in ["mirna", "mrna", *["protein"] * (subset == "train")]
        }
        xr.align(*views.values(), join="exact")
        coords = {"subtype": ("sample", np.asarray(tables["subtype"], dtype=str))}
        return xr.Dataset(views, coords, {"source": "TCGA, as prepared by Singh et al. (2019)"})
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not {name}: it lacks the list breast.TCGA$data.{subset}, with a subtype "
            "and a labelled matrix for each view, all of the same tumours."
        ) from error


def _labelled_matrix(matrix: xr.DataArray, dim: str) -> xr.DataArray:
    rows, columns = (matrix[side].values.astype(str) for side in matrix.dims)
    return xr.DataArray(np.array(matrix, float, order="C"), [("sample", rows), (dim, columns)])
