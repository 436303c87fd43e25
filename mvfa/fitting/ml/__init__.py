"""The paper's estimator on a study."""
