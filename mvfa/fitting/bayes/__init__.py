"""The Bayesian estimator on a study."""
