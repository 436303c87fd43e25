"""A fitted model applied to samples: factors, imputed views and covariates."""
