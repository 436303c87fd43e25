"""How a view's entries scatter about their linear predictor. `likelihood` has the base class."""

from mvfa.core.likelihoods.binary import Binary
from mvfa.core.likelihoods.censored import Censored
from mvfa.core.likelihoods.counts import Counts
from mvfa.core.likelihoods.gaussian import Gaussian
from mvfa.core.likelihoods.likelihood import Likelihood

LIKELIHOODS: dict[str, Likelihood] = {
    each.name: each for each in (Gaussian(), Counts(), Binary(), Censored())
}
