"""A Bayesian fit beside the estimator's own state."""

from mvfa._progress import Progress
from mvfa.analyses.fit import fitted
from mvfa.fitting.choice import plan
from mvfa.fitting.options import Options


def estimated(ds, covariates, ranks, **options):
    with Progress(False, "") as bar:
        planned = plan(ds, covariates, ranks, Options(estimation="bayes", **options), bar)
        with fitted(planned) as (fit, estimate):
            return fit, estimate
