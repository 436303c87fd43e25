"""Example data: nutrimouse, the two data sets of Li & Jung (2017), and their simulations."""

from mvfa.datasets.real import fetch_growth, fetch_gtex, load_nutrimouse
from mvfa.datasets.simulation import Truth, simulate

__all__ = ["Truth", "fetch_growth", "fetch_gtex", "load_nutrimouse", "simulate"]
