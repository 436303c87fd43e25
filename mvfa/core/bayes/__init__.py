"""The Bayesian estimator: variational EM, with every prior fitted to the data."""
