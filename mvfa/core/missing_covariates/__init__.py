"""Covariates that are unknown for some samples: their distribution, and integrating them out."""
