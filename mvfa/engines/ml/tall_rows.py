"""The stand-in for tall views with scattered gaps, from a pass over whole rows.

Given the parameters, samples are independent. So one task infers its samples' factors u (an exact
E-step), and returns the cross-products that it expects of their complete views. Fitting those is
EM with the gaps as the only missing data. Throughout, a = (u, 1).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import diagonal_scale, inverse, pack, packed_outer, times_rows, unpack
from mvfa.core.ml.data import Data, Pool
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.feature_regression import RarePrior, solve_features
from mvfa.core.ml.loading_steps import tangent
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.view_forms import DenseView, View
from mvfa.core.regression.covariate_model import Function, Rows
from mvfa.core.scoring.patterns import Patterns
from mvfa.core.scoring.posterior import Evidence, Posterior
from mvfa.engines.jobs.products import spread_out
from mvfa.engines.jobs.projections import FittedView
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.jobs.whole_rows import WholeRows, for_tasks
from mvfa.engines.ml.gap_rounds import SQUARE_PIECE
from mvfa.engines.ml.rounds import Round
from mvfa.engines.passes.job import Job, Partials, Piece
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source

_ROUNDING = 1e-12
"""For each sample of a pool. A smaller eigenvalue of its gaps' covariance is rounding error."""


@dataclass(frozen=True)
class _PatternSums:
    """Sums over the samples with one pattern of absent views.

    Here y joins the used features of all the views, with their fitted values in the gaps.
    """

    gram: Array
    """The cross-products of [1, basis, y]."""
    cross: Array
    """``(feature, a)``: of y E[a]'."""
    second: Array
    """``(a, a)``: of E[aa']."""
    gap_outer: Array
    """``(feature, a, a)``: of E[a]E[a]', over the samples that have a gap in the feature."""
    gap_spread: Array
    """``(feature, u, u)``: of Cov[u], over the same samples."""

    def __add__(self, other: "_PatternSums") -> "_PatternSums":
        names = [field.name for field in fields(self)]
        return _PatternSums(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class _PassSums:
    by_pattern: dict[tuple[bool, ...], _PatternSums]
    """A key says which views the samples have."""
    log_likelihood: float
    """Of the scaled views."""


def _with_constant(spread: Array) -> Array:
    """Cov[a] from a stack of Cov[u]."""
    return np.pad(spread, [(0, 0), (0, 1), (0, 1)])


def _expect_rows(
    piece: Piece,
    *,
    views: dict[int, FittedView],
    layout: Layout,
    parameters: Parameters,
    function: Function | None,
    expand: Callable[[Array], Array],
    design: Array,
) -> Partials:
    """The log-likelihood of some whole rows, and the `_PatternSums` of each of their patterns."""
    basis = expand(design)
    ones = np.ones(len(basis))
    means = basis[:, :0] if function is None else function.on_rows(Rows(basis, ones, ones))
    rows = WholeRows(piece, views, layout, np.zeros((len(basis), layout.n_views)))
    projections, _ = rows.project(means, np.diagonal(parameters.covariance))
    evidence = Evidence.combine(projections, np.ones(layout.n_views), layout, rows.patterns)
    posterior = Posterior.given(evidence, means, parameters.covariance)

    present: list[Array] = []
    gaps = []
    filled = []
    for k, view in rows.views.items():
        observed = np.ones_like(view.values) if view.observed is None else view.observed
        present.append(observed.max(axis=1) > 0)
        gaps.append(present[k][:, None] - observed)
        values = posterior.factors[:, layout.of_view[k]] @ view.loadings.T
        values *= gaps[k]
        values += view.values
        # The E-step saw (y - offset) / deviation.
        values *= np.sqrt(parameters.noise[k])
        np.add(values, parameters.offsets[k], out=values, where=present[k][:, None])
        filled.append(values)

    joined = np.column_stack([ones, basis, *filled])
    gap = np.hstack(gaps)
    first = np.column_stack([posterior.factors, ones])
    packed_spread = pack(posterior.spread)[rows.patterns.index]
    rank = layout.n_factors
    log_likelihood = posterior.log_likelihood + rows.log_jacobian
    partials: Partials = {("log_likelihood",): np.array(log_likelihood)}
    patterns = Patterns.of_views(present, ones)
    for example, members in zip(patterns.first, patterns.members, strict=True):
        some = members if len(members) < len(ones) else slice(None)  # A slice makes no copy.
        complete = joined[some]
        spread = unpack(packed_spread[some].sum(axis=0, keepdims=True), rank)
        pattern = tuple(bool(in_view[example]) for in_view in present)
        partials["sums", pattern] = _PatternSums(
            gram=complete.T @ complete,
            cross=(first[some].T @ complete).T[1 + basis.shape[1] :],
            second=first[some].T @ first[some] + _with_constant(spread)[0],
            gap_outer=unpack((packed_outer(first[some]).T @ gap[some]).T, rank + 1),
            gap_spread=unpack((packed_spread[some].T @ gap[some]).T, rank),
        )
    return partials


def _stacked(partials: Partials) -> dict[str, Array]:
    """Plain arrays, which a checkpoint can store: each field of `_PatternSums`, by pattern."""
    patterns = sorted(key[1] for key in partials if key[0] == "sums")
    arrays = {"present": np.array(patterns), "log_likelihood": partials["log_likelihood",]}
    for field in fields(_PatternSums):
        by_pattern = [getattr(partials["sums", pattern], field.name) for pattern in patterns]
        arrays[field.name] = np.array(by_pattern)
    return arrays


@dataclass(frozen=True)
class TallRows:
    """Samples of all the views, which are read together."""

    sources: tuple[Source, ...]
    surveys: Sequence[Survey]
    design: Array
    expand: Callable[[Array], Array]
    runner: Runner

    @property
    def widths(self) -> list[int]:
        """The number of used features in each view."""
        return [survey.n_features for survey in self.surveys]

    @cached_property
    def view_of(self) -> Array:
        """The view of each used feature."""
        return np.repeat(np.arange(len(self.surveys)), self.widths)

    def mean_filled(self) -> list[Pool]:
        """One pass: the pools, with each feature's mean in its gaps."""
        n_views = len(self.surveys)
        no_factors = Parameters(
            loadings=tuple(np.empty((width, 0)) for width in self.widths),
            offsets=tuple(np.zeros(width) for width in self.widths),
            noise=np.ones(n_views),
            covariance=np.empty((0, 0)),
            means=np.empty((0, 0)),
        )
        sums = self._read(Layout((), n_views), no_factors, None)
        return [_pool(present, pattern.gram) for present, pattern in sums.by_pattern.items()]

    def stand_in(self, at: Estimate, orthogonal: bool) -> Round:
        """One pass: the round at an estimate."""
        sums = self._read(at.layout, at.parameters, at.function)
        expected = self._expected(sums, at)
        first = np.column_stack([at.posterior(expected).factors, expected.rows.ones])
        shifted: dict[int, View] = {}
        for k, view in enumerate(expected.views):
            assert isinstance(view, DenseView)
            view_first = first[:, np.append(at.layout.of_view[k], -1)] * view.present[:, None]
            shift = self._shift(sums, k, at, orthogonal)
            shifted[k] = replace(view, values=view.values + view_first @ shift.T)
        data = expected.with_views(shifted)
        on_stand_in = at.posterior(data).log_likelihood
        excess = sums.log_likelihood - on_stand_in
        return Round(data, replace(at, history=(on_stand_in,)), excess, unshifted=expected)

    def _read(self, layout: Layout, parameters: Parameters, function: Function | None) -> _PassSums:
        views = {}
        for k, survey in enumerate(self.surveys):
            mean = survey.mean + survey.scale * spread_out(survey.used, parameters.offsets[k])
            loadings = spread_out(survey.used, parameters.loadings[k])
            view = FittedView(self.sources[k], mean, survey.weight, loadings)
            views[k] = for_tasks(view, parameters.noise[k])
        kernel = partial(
            _expect_rows,
            views=views,
            layout=layout,
            parameters=replace(parameters, means=np.empty((0, 0))),  # A task evaluates f itself.
            function=function,
            expand=self.expand,
        )
        least = min(sum(source.shape[1] for source in self.sources), SQUARE_PIECE)
        by_row = {"design": self.design}
        job = Job(self.sources, kernel, _stacked, "rows", by_row, least_piece=least)
        (arrays,) = self.runner.run([job])

        by_pattern = {}
        for i, present in enumerate(arrays["present"].tolist()):
            values = [arrays[field.name][i] for field in fields(_PatternSums)]
            by_pattern[tuple(present)] = _PatternSums(*values)
        log_jacobian = sum(survey.log_jacobian for survey in self.surveys)
        return _PassSums(by_pattern, float(arrays["log_likelihood"]) - log_jacobian)

    def _expected(self, sums: _PassSums, at: Estimate) -> Data:
        """Add the gaps' covariance, the sum of N + W S_i W' over each sample's gaps.

        The likelihood's slope depends on the second term, K, only through its trace and KA, where
        A = N^-1 W S gives the factors of a complete sample, with covariance S. Row j of KA is
        w_j' sum(S_i - S) over the feature's gaps, and Nystrom's KA (A'KA)^+ A'K has that product.
        """
        layout = at.layout
        sigma = at.parameters.covariance
        noise = at.parameters.noise[self.view_of]  # The diagonal of N.
        loadings = np.zeros((len(noise), layout.n_factors))  # W
        for k, view_factors in enumerate(layout.of_view):
            loadings[np.ix_(self.view_of == k, view_factors)] = at.parameters.loadings[k]

        pools = []
        outside = np.zeros(layout.n_views)
        for present, pattern in sums.by_pattern.items():
            pool = _pool(present, pattern.gram.copy())
            n_gaps = pattern.gap_outer[:, -1, -1]
            precision = np.where(np.array(present)[self.view_of], 1 / noise, 0.0)
            weighted = loadings * precision[:, None]  # N^-1 W
            spread = sigma @ np.linalg.inv(np.eye(len(sigma)) + loadings.T @ weighted @ sigma)  # S
            summed = times_rows(pattern.gap_spread, loadings)  # w_j' sum(S_i)
            # In units of each factor's posterior deviation, one threshold suits all.
            scale = diagonal_scale(spread)
            gain = weighted @ spread / scale  # A
            image = (summed - n_gaps[:, None] * (loadings @ spread)) / scale  # KA
            values, vectors = np.linalg.eigh(gain.T @ image)
            keep = values > _ROUNDING * pool.count
            root = image @ vectors[:, keep] / np.sqrt(values[keep])
            pool.gram[-len(noise) :, -len(noise) :] += root @ root.T + np.diag(n_gaps * noise)
            pools.append(pool)
            # What that lacks of K's trace counts as outside the view's coordinates.
            lacking = np.sum(summed * loadings, axis=1) - np.sum(root**2, axis=1)
            outside += np.bincount(self.view_of, lacking)
        return Data.of_pools(pools, self.widths, outside)

    def _shift(self, sums: _PassSums, k: int, at: Estimate, orthogonal: bool) -> Array:
        """How much further an exact M-step moves each feature's weights than the stand-in's would.

        For the slope g_j that is (G_j^-1 - G^-1) g_j, where G sums E[aa'] over all samples and G_j
        over those that observe the feature. Moving the data as much spares many rounds where a
        feature is mostly gaps, and changes nothing at the maximum.
        """
        survey = self.surveys[k]
        view_factors = at.layout.of_view[k]
        weights = at.parameters.weights(k)
        features = self.view_of == k
        columns = np.append(view_factors, -1)  # The view's part of a.
        square = (..., columns[:, None], columns)
        with_view = [pattern for present, pattern in sums.by_pattern.items() if present[k]]
        total = sum(with_view[1:], start=with_view[0])

        second = total.second[square]  # G
        gap_outer = total.gap_outer[features][square]
        gap_spread = _with_constant(total.gap_spread[features])[square]
        by_feature = second - gap_outer - gap_spread  # G_j
        # c_j is the sum of y E[a] less what the fitted values in the gaps have added.
        cross = total.cross[features][:, columns] - times_rows(gap_outer, weights)
        slope = cross - times_rows(by_feature, weights)  # g_j

        variance = survey.total / survey.count[survey.used].sum()
        prior = RarePrior.of(second, at.parameters.noise[k], variance)
        if orthogonal:  # A rare feature follows its own data, or it would take up the spare norm.
            common = ~prior.rare(by_feature)
            along = tangent(slope[:, :-1], weights[:, :-1], at.layout.norms[view_factors])
            slope[common, :-1] = along[common]
        penalties = prior.penalties(by_feature)
        penalised_slope = slope - times_rows(penalties, weights)
        exact_move = solve_features(by_feature + penalties, penalised_slope, second)
        return exact_move - slope @ inverse(second)


def _pool(present: tuple[bool, ...], gram: Array) -> Pool:
    return Pool(gram, round(gram[0, 0]), present)  # The intercept's square counts the samples.
