"""One view's part of a sweep. Given the factors, its features are independent but for their priors.

A wide view refits those priors only between sweeps. So any set of its features can be updated by
itself, where it is read, and can say at once what it then tells of each sample.
"""

from dataclasses import dataclass, replace

from mvfa._typing import Array
from mvfa.core.bayes.loading_step import Step, update_loadings
from mvfa.core.bayes.observed_view import View
from mvfa.core.bayes.operands import Derivatives
from mvfa.core.bayes.state import Factors, Loadings


@dataclass(frozen=True)
class Updated:
    loadings: Loadings
    information: Array
    """See `view_information`."""
    sums: Derivatives | None
    """Of a wide view: its `sample_sums` under the new loadings."""


def update_view(view: View, old: Loadings, factors: Factors, step: Step) -> Updated:
    """All of its features, and then the prior of a wide view's noise."""
    found = (view.updater or update_features)(view, old, factors, step)
    if not view.wide:
        return found
    dispersion = found.loadings.dispersion
    prior = view.likelihood.next_prior(dispersion, view.margins, view.unit)
    loadings = replace(found.loadings, dispersion=replace(dispersion, prior=prior))
    return replace(found, loadings=loadings)


def update_features(view: View, old: Loadings, factors: Factors, step: Step) -> Updated:
    """Those that ``view`` has, which in a task are only some."""
    new, total_weight = update_loadings(view, old, factors, step)
    sums = sample_sums(view, new, factors, step.own) if view.wide else None
    return Updated(new, view_information(view, new, total_weight), sums)


def view_information(view: View, loadings: Loadings, total_weight: Array) -> Array:
    """E[V' W V] under q(V), with the weights W of an average sample that has the view."""
    weight = (total_weight / view.n_present).astype(loadings.mean.dtype)
    weighted = loadings.mean * weight**0.5
    information = (weighted @ weighted.T).astype(float)
    information.flat[:: len(information) + 1] += loadings.variance @ weight
    return information


def sample_sums(view: View, loadings: Loadings, factors: Factors, own: Array) -> Derivatives:
    """The derivatives of the view's log-likelihood, for each sample."""
    columns = loadings.operands(loadings.along(factors.axes(own)[1]))
    return view.entries.derivatives("samples", factors.operands(own, view), columns)
