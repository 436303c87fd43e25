"""SIFA on plain arrays. Internal; imports NumPy and SciPy only."""
