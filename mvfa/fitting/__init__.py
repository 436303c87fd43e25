"""From a checked study to a result, by either estimator."""
