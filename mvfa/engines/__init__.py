"""The only code that touches full views, held by NumPy or by dask. Internal."""
