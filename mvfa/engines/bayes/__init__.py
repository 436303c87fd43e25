"""The passes of the Bayesian estimator."""
