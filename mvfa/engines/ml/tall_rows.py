"""The stand-in for tall views with scattered gaps, from a pass over whole rows.

Given the parameters, samples are independent. So one task infers its samples' factors (an exact
E-step), and returns the cross-products that it expects of their complete views. Fitting those is
EM with the gaps as the only missing data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mvfa._typing import Array
from mvfa.core.blocks import Layout
from mvfa.core.linalg import diagonal_scale, inverse, pack, packed_outer, unpack
from mvfa.core.ml.data import Data, Pool
from mvfa.core.ml.estimate import Estimate
from mvfa.core.ml.feature_regression import RarePrior, solve_features
from mvfa.core.ml.loading_steps import tangent
from mvfa.core.ml.view_forms import DenseView
from mvfa.core.regression.covariate_model import Function, Rows
from mvfa.core.scoring.patterns import Patterns
from mvfa.engines.jobs.products import spread_out
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.ml.gap_rounds import SQUARE_PIECE
from mvfa.engines.ml.inference import RowModel
from mvfa.engines.ml.rounds import Round
from mvfa.engines.passes.job import Job, Partials, Piece
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source


def _expect_rows(
    piece: Piece,
    *,
    model: RowModel,
    function: Function | None,
    expand: Callable[[Array], Array],
    design: Array,
) -> Partials:
    """Sums for each pattern of absent views; those "over gaps" are for each feature."""
    basis, ones = expand(design), np.ones(len(design))
    means = basis[:, :0] if function is None else function.on_rows(Rows(basis, ones, ones))
    posterior, views = model.infer(piece, means)
    present = [np.asarray(seen.any(axis=1)) for _, seen in views]
    factors, gaps = np.column_stack([posterior.factors, ones]), []
    for k, (values, seen) in enumerate(views):
        gaps.append(~seen & present[k][:, None] & (model.weights[k] > 0))
        fitted = posterior.factors[:, model.layout.of_view[k]] @ model.loadings[k].T
        fitted += model.offsets[k]
        fitted *= gaps[k]
        values += fitted
    rows = np.hstack([ones[:, None], basis, *(values for values, _ in views)])
    gap = np.hstack(gaps, dtype=float)
    small = np.hstack([packed_outer(factors), pack(posterior.spread)])
    partials: Partials = {("log_likelihood",): np.array([posterior.log_likelihood])}
    patterns = Patterns.of_views(present, ones)
    for first, members in zip(patterns.first, patterns.members, strict=True):
        own = members if len(members) < len(ones) else slice(None)
        pattern, complete = tuple(bool(has[first]) for has in present), rows[own]
        partials["gram", pattern] = complete.T @ complete
        partials["cross", pattern] = (factors[own].T @ complete).T
        partials["over_gaps", pattern] = (small[own].T @ gap[own]).T
        partials["over_rows", pattern] = small[own].sum(axis=0)
    return partials


def _stacked(partials: Partials) -> dict[str, Array]:
    patterns = sorted(key[1] for key in partials if key[0] == "gram")
    names = "gram", "cross", "over_gaps", "over_rows"
    arrays = {name: np.array([partials[name, pattern] for pattern in patterns]) for name in names}
    return arrays | {"present": np.array(patterns), "log_likelihood": partials["log_likelihood",]}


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
        return [survey.n_features for survey in self.surveys]

    @cached_property
    def view_of(self) -> Array:
        """The view of each used feature."""
        return np.repeat(np.arange(len(self.surveys)), self.widths)

    def mean_filled(self) -> list[Pool]:
        """One pass: the pools with each feature's mean in its gaps."""
        nothing, n_views = [np.zeros((width, 1)) for width in self.widths], len(self.surveys)
        null = self._model(Layout((), n_views), nothing, np.ones(n_views), np.eye(0))
        return _pools(self._sums(null, None))

    def _model(self, layout: Layout, weights: list[Array], noise: Array, sigma: Array) -> RowModel:
        full = [spread_out(s.used, own) for s, own in zip(self.surveys, weights, strict=True)]
        return RowModel(
            centres=[survey.mean for survey in self.surveys],
            weights=[survey.weight for survey in self.surveys],
            loadings=[own[:, :-1] for own in full],
            offsets=[own[:, -1] for own in full],
            noise=noise,
            covariance=sigma,
            layout=layout,
        )

    def _sums(self, model: RowModel, function: Function | None) -> dict[str, Array]:
        """One pass. The features that are left out are dropped from its sums."""
        kernel = partial(_expect_rows, model=model, function=function, expand=self.expand)
        used = np.concatenate([survey.used for survey in self.surveys])
        by_row, least = {"design": self.design}, min(len(used), SQUARE_PIECE)
        job = Job(self.sources, kernel, _stacked, "rows", by_row, least_piece=least)
        sums = self.runner.run([job])[0]
        kept = np.flatnonzero(np.append(np.ones(sums["gram"].shape[1] - len(used), bool), used))
        return sums | {
            "gram": sums["gram"][:, kept[:, None], kept],
            "cross": sums["cross"][:, -len(used) :][:, used],
            "over_gaps": sums["over_gaps"][:, used],
        }

    def stand_in(self, at: Estimate, orthogonal: bool) -> Round:
        """One pass."""
        layout, now = at.layout, at.parameters
        weights = [np.column_stack(pair) for pair in zip(now.loadings, now.offsets, strict=True)]
        sums = self._sums(self._model(layout, weights, now.noise, now.covariance), at.function)
        expected = self._expected(sums, at)
        factors = np.column_stack([at.posterior(expected).factors, expected.rows.ones])
        views = []
        for k, view in enumerate(expected.views):
            assert isinstance(view, DenseView)
            own = factors[:, np.append(layout.of_view[k], -1)] * view.present[:, None]
            shift = self._shift(sums, k, at, weights[k], orthogonal)
            views.append(replace(view, values=view.values + own @ shift.T))
        data = replace(expected, views=tuple(views))
        inside = at.posterior(data).log_likelihood
        excess = float(sums["log_likelihood"][0]) - inside
        return Round(data, replace(at, history=(inside,)), excess, unshifted=expected)

    def _expected(self, sums: dict[str, Array], at: Estimate) -> Data:
        """Add the gaps' covariance, the sum of N + W S_i W' over each sample's gaps.

        The likelihood's slope depends on the second term, K, only through its trace and KA, where
        A = N^-1 W S gives the factors of a complete sample, with covariance S. Row j of KA is
        w_j' sum(S_i - S) over the feature's gaps, and Nystrom's KA (A'KA)^+ A'K has that product.
        """
        layout, now = at.layout, at.parameters
        rank, noise, identity = layout.n_factors, now.noise[self.view_of], np.eye(layout.n_factors)
        parts = zip(now.loadings, layout.of_view, strict=True)
        loadings = np.vstack([own @ identity[factors] for own, factors in parts])
        pools, outside = _pools(sums), np.zeros(layout.n_views)
        for pool, over_gaps in zip(pools, sums["over_gaps"], strict=True):
            outer, covariances = _unpacked(over_gaps, rank)
            n_gaps = outer[:, -1, -1]
            scaled = loadings * (np.array(pool.present)[self.view_of] / noise)[:, None]
            complete = now.covariance @ np.linalg.inv(
                identity + loadings.T @ scaled @ now.covariance
            )
            summed = np.einsum("pi,pij->pj", loadings, covariances)
            # In units of each factor's posterior deviation, one threshold suits all.
            scale = diagonal_scale(complete)
            image = (summed - n_gaps[:, None] * (loadings @ complete)) / scale
            values, vectors = np.linalg.eigh((scaled @ complete / scale).T @ image)
            keep = values > 1e-12 * pool.count
            root = image @ vectors[:, keep] / np.sqrt(values[keep])
            pool.gram[-len(noise) :, -len(noise) :] += root @ root.T + np.diag(n_gaps * noise)
            left_over = np.sum(summed * loadings, axis=1) - np.sum(root**2, axis=1)
            outside += np.bincount(self.view_of, left_over)
        return Data.of_pools(pools, self.widths, outside)

    def _shift(
        self, sums: dict[str, Array], k: int, at: Estimate, weights: Array, orthogonal: bool
    ) -> Array:
        """How much further an exact M-step moves each feature's weights than the stand-in's would.

        For the slope g_j that is (G_j^-1 - G^-1) g_j, where G sums E[aa'] over all samples and G_j
        over those that observe the feature. Moving the data as much spares many rounds where a
        feature is mostly gaps, and changes nothing at the maximum.
        """
        layout, survey = at.layout, self.surveys[k]
        own, pools = np.append(layout.of_view[k], -1), sums["present"][:, k]

        def moments(packed: Array) -> tuple[Array, Array]:
            outer, covariances = _unpacked(packed, layout.n_factors)
            second = outer + np.pad(covariances, [(0, 0), (0, 1), (0, 1)])
            return outer[:, own[:, None], own], second[:, own[:, None], own]

        (second,) = moments(sums["over_rows"][pools].sum(axis=0)[None])[1]
        filled, in_gaps = moments(sums["over_gaps"][pools].sum(axis=0)[self.view_of == k])
        by_feature = second - in_gaps
        cross = sums["cross"][pools].sum(axis=0)[self.view_of == k][:, own]
        slope = cross - np.einsum("pij,pj->pi", filled + by_feature, weights)
        variance = survey.total / survey.count[survey.used].sum()
        prior = RarePrior.of(second, at.parameters.noise[k], variance)
        if orthogonal:  # A rare feature follows its own data, or it would take up the spare norm.
            common = ~prior.rare(by_feature)
            along = tangent(slope[:, :-1], weights[:, :-1], layout.norms[own[:-1]])
            slope[common, :-1] = along[common]
        penalties = prior.penalties(by_feature)
        penalised = slope - np.einsum("pij,pj->pi", penalties, weights)
        return solve_features(by_feature + penalties, penalised, second) - slope @ inverse(second)


def _pools(sums: dict[str, Array]) -> list[Pool]:
    parts = zip(sums["gram"], sums["present"], strict=True)
    return [Pool(gram.copy(), round(gram[0, 0]), tuple(present)) for gram, present in parts]


def _unpacked(packed: Array, rank: int) -> tuple[Array, Array]:
    """The sums of E[a]E[a]' and of Cov[u] that `_expect_rows` put side by side."""
    outer, covariances = np.split(packed, [(rank + 1) * (rank + 2) // 2], axis=1)
    return unpack(outer, rank + 1), unpack(covariances, rank)
