"""A Bayesian fit beside the estimator's own state."""

from mvfa._progress import Progress
from mvfa.fitting.choice import plan
from mvfa.fitting.options import Options
from mvfa.fitting.outcome import fitted


def estimated(ds, covariates, ranks, **options):
    with Progress(False, "") as bar:
        planned = plan(ds, covariates, ranks, Options(estimation="bayes", **options), bar)
        with fitted(planned) as (fit, solution):
            return fit, solution.estimate
