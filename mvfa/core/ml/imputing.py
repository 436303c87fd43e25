"""A cheap way to come near a maximum when there are scattered gaps and many factors.

Minus twice a sample's log-likelihood is a quadratic form plus a log-determinant. The quadratic form
of its observed entries is the least that the whole sample's can be, whatever is put in the gaps. So
climbing in the parameters and the gaps together gets that part exactly, at the cost of complete
data. Only the log-determinants are approximate: each is taken as that of an average sample.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvfa._typing import Array
from mvfa.core.ml.ascent import Ascent, Point, Problem, Settings
from mvfa.core.ml.view_forms import DenseView, MaskedView
from mvfa.core.scoring.posterior import Parameters, Posterior, posterior_of

LEAST_FACTORS = 32
"""From about here, an exact step costs more than the further steps that imputing takes."""
LEAST_SHARE = 0.5
"""Of a view's entries. With fewer observed, the imputed values are too slow to settle."""
MOST_GAPS = 2**20
"""The secant pairs and the steps hold some thirty copies of the imputed values: 250 MB."""


@dataclass(frozen=True)
class _Imputed(Parameters):
    values: Array
    """Of all the gaps, in units of the noise's deviation at the start."""


@dataclass(frozen=True)
class _Thinned(Posterior):
    """The quadratic form of ``whole``, with log |I + s Delta Sigma| for the observed share s.

    That is the log-determinant under the prior covariance s Sigma, whose posterior is ``thin``.
    """

    whole: Posterior
    thin: Posterior
    share: float

    @classmethod
    def of(cls, whole: Posterior, share: float) -> Posterior:
        thin = whole.with_covariance(share * whole.covariance)
        prior = whole.means, whole.covariance
        return cls(whole.evidence, *prior, thin.log_determinant, whole, thin, share)

    def with_means(self, means: Array) -> Posterior:
        return replace(self, means=means, whole=self.whole.with_means(means))

    def with_covariance(self, covariance: Array) -> Posterior:
        return self.of(self.whole.with_covariance(covariance), self.share)

    def mean_step(self, span: Array) -> Array:
        return self.whole.mean_step(span)

    def times_information(self, rows: Array) -> Array:
        return self.whole.times_information(rows)

    @property
    def spread(self) -> Array:
        return self.thin.spread

    @property
    def gradient(self) -> Array:
        return self.whole.gradient

    @property
    def information(self) -> Array:
        return self.share * self.thin.information

    @cached_property
    def log_likelihood(self) -> float:
        return self.whole.log_likelihood + (self.whole.log_determinant - self.log_determinant) / 2


def refined(problem: Problem, start: Parameters, settings: Settings) -> Parameters:
    """A start that is a few units of log-likelihood from a maximum, where that saves time."""
    data, kinds = problem.data, {type(view) for view in problem.data.views}
    if problem.layout.n_factors < LEAST_FACTORS or kinds - {DenseView} != {MaskedView}:
        return start
    whole = data.n_present * np.array([view.n_features for view in data.views])
    shares = data.n_entries / whole
    if shares.min() < LEAST_SHARE or not 0 < np.sum(whole - data.n_entries) <= MOST_GAPS:
        return start
    share = np.average(shares, weights=[len(own) for own in problem.layout.of_view])
    run = ImputingAscent(problem, start, float(share)).run(settings.tol, settings.max_iter)
    at = run.point.parameters
    return Parameters(at.loadings, at.offsets, at.noise, at.covariance, at.means)


class ImputingAscent(Ascent):
    """Its ``log_likelihood`` is the approximate one, for this observed ``share`` of the entries."""

    def __init__(self, problem: Problem, start: Parameters, share: float) -> None:
        self.gaps = {
            k: np.flatnonzero(view.gaps)
            for k, view in enumerate(problem.data.views)
            if isinstance(view, MaskedView)
        }
        self.share, self.units = share, np.sqrt(start.noise)
        self.edges = np.cumsum([len(own) for own in self.gaps.values()])
        self.n_imputed = int(self.edges[-1])
        super().__init__(problem, _with(start, np.zeros(self.n_imputed)), lambda value: None)

    def _parameters(self, position: Array) -> Parameters:
        return _with(super()._parameters(position), position[: self.n_imputed])

    def _evaluate(self, parameters: Parameters) -> Point:
        assert isinstance(parameters, _Imputed)
        data, layout = self.problem.data, self.problem.layout
        imputed = dict(zip(self.gaps, np.split(parameters.values, self.edges[:-1]), strict=True))
        views, surplus = list(data.views), 0.0
        for k, gaps in self.gaps.items():
            view, noise = views[k], parameters.noise[k]
            values = view.values.copy()
            values.put(gaps, imputed[k] * self.units[k])
            # A gap's own noise is added for the M-step's sake, and taken out of the likelihood.
            views[k] = DenseView(values, view.present, view.n_features, noise * len(gaps))
            surplus += len(gaps) * (np.log(2 * np.pi * noise) + 1) / 2
        completed = replace(data, views=tuple(views))
        posterior = _Thinned.of(posterior_of(completed, layout, parameters), self.share)
        point = self._em(completed, parameters, posterior)

        # EM moves each gap to its fitted value; the slope there is that move over the noise.
        at, moves, slopes = point.parameters, [], []
        factors = at.means + point.posterior.residuals
        for k, gaps in self.gaps.items():
            fitted = factors[:, layout.of_view[k]] @ at.loadings[k].T + at.offsets[k]
            moves.append(fitted.take(gaps) / self.units[k] - imputed[k])
            slopes.append(moves[-1] * (self.units[k] ** 2 / at.noise[k]))
        return replace(
            point,
            proposal=_with(point.proposal, parameters.values + np.concatenate(moves)),
            position=np.concatenate([parameters.values, point.position]),
            em_step=np.concatenate([*moves, point.em_step]),
            gradient=np.concatenate([*slopes, point.gradient]),
            log_likelihood=point.log_likelihood + surplus,
        )


def _with(at: Parameters, values: Array) -> _Imputed:
    return _Imputed(at.loadings, at.offsets, at.noise, at.covariance, at.means, values)
