"""Fit SIFA to the nutrimouse data, print a summary, and save the result."""

import mvfa

ds = mvfa.datasets.load_nutrimouse()
fit = ds.sifa.fit(covariates=["genotype", "diet"])
print(fit.summary())
fit.to_netcdf("fit.nc", overwrite=True)
print("\nSaved fit.nc; read it back with mvfa.open_result('fit.nc').")
