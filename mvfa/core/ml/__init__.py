"""The paper's estimator: maximum likelihood, with one noise variance for each view."""
