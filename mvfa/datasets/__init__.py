"""Example data: nutrimouse, breast tumours, and the data and simulations of Li & Jung (2017)."""

from mvfa.datasets.real import fetch_breast_tcga, fetch_growth, fetch_gtex, load_nutrimouse
from mvfa.datasets.simulation import Truth, simulate

__all__ = [
    "Truth",
    "fetch_breast_tcga",
    "fetch_growth",
    "fetch_gtex",
    "load_nutrimouse",
    "simulate",
]
