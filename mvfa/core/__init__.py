"""SIFA on plain arrays. Internal; imports NumPy, SciPy and numba only."""
