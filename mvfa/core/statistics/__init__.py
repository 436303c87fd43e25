"""Shares of variance, permutation tests and groups of samples, for either estimator."""
