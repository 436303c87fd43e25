"""Random combinations of all that decides a fit's route, each against the fit in memory.

Every draw follows from its seed. For many more, set ``MVFA_ROUTE_DRAWS`` to their number.
"""

import os
from contextlib import contextmanager
from dataclasses import dataclass

import dask
import numpy as np
import pytest
import xarray as xr
from mixed_views import mixed, shrink_the_pilot
from toy import chunked, with_gaps

from mvfa.engines.jobs import posteriors
from mvfa.engines.ml import reduction, routes
from mvfa.engines.passes import tiling

SEEDS = [2, 4, 6, 10, 12, 16, 20, 36, 1, 5, 7, 19, 21, 23, 27]
"""Between them, these take every route of both estimators. Even ones are maximum likelihood."""
if "MVFA_ROUTE_DRAWS" in os.environ:
    SEEDS = range(int(os.environ["MVFA_ROUTE_DRAWS"]))
SHAPES = {
    "wide": (60, (200, 90)),
    "tall": (360, (24, 20)),
    "wide and narrow": (60, (200, 20)),
    "both ways": (120, (80, 70)),
}


@dataclass(frozen=True)
class Differences:
    log_likelihood: float
    factors: float
    """And coefficients, in standard deviations of the factor."""
    shares: float


ALLOWED = {
    # Streaming stops at a tolerance, and a tall view with gaps has the shares of a stand-in.
    "ml": Differences(log_likelihood=1e-3, factors=1e-3, shares=0.01),
    # The streamed fit starts from a pilot, and stops elsewhere along the nearly flat direction
    # that turns a joint factor towards an individual one. It does not maximise the likelihood.
    "bayes": Differences(log_likelihood=15, factors=0.25, shares=0.02),
}


@dataclass(frozen=True)
class Case:
    seed: int
    estimation: str
    shape: str
    strategy: str
    likelihood: dict[str, str] | None
    scale: str | None
    absent: float
    scattered: float
    lacking: tuple[str, ...]
    """The covariates that have gaps."""
    groups: str | None
    chunks: tuple[int, int]

    @classmethod
    def drawn(cls, seed):
        generator = np.random.default_rng(seed)

        def one_of(*choices):
            return choices[generator.integers(len(choices))]

        estimation = ("ml", "bayes")[seed % 2]
        likelihood = one_of(None, {"a": "counts"}, {"b": "binary"}, {"a": "counts", "b": "binary"})
        strategy = one_of("auto", "auto", "compress", "stream")
        return cls(
            seed=seed,
            estimation=estimation,
            shape=one_of(*SHAPES),
            strategy=strategy if estimation == "ml" else "auto",
            likelihood=likelihood if estimation == "bayes" else None,
            scale=one_of(None, "view", "feature"),
            absent=one_of(0, 0.02, 0.15),
            scattered=one_of(0, 0.05),
            lacking=one_of((), ("x",), ("site",), ("x", "site")),
            groups=one_of(None, "subject"),
            chunks=(one_of(-1, 25, 47), one_of(-1, 16, 45)),
        )

    def dataset(self):
        n, sizes = SHAPES[self.shape]
        spread = 0 if self.estimation == "ml" else 0.5
        ds = mixed(n, sizes, likelihood=self.likelihood, spread=spread, seed=self.seed)
        ds = with_gaps(ds, self.absent, self.scattered, self.seed)
        ds.coords["subject"] = "sample", np.arange(n) // 4
        generator = np.random.default_rng(self.seed)
        for name in self.lacking:
            values = ds[name].values.astype(float if name == "x" else object)
            values[generator.random(n) < 0.15] = np.nan
            ds.coords[name] = "sample", values
        return ds

    def fit(self, ds, **options):
        return ds.sifa.fit(
            ["x", "site"],
            ranks=(1, 1, 1),
            estimation=self.estimation,
            likelihood=self.likelihood,
            scale=self.scale,
            groups=self.groups,
            n_starts=1,
            **options,
        )

    @contextmanager
    def as_if_large(self):
        """Lower every threshold of size, so that toy data take the routes of large data."""
        with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="sync"):
            shrink_the_pilot(patch)
            patch.setattr(tiling, "TILE_BYTES", 40_000)
            patch.setattr(tiling, "STRIPE_BYTES", 60_000)
            patch.setattr(tiling, "PIECE_ENTRIES", 12_000)
            patch.setattr(routes, "SMALL_ENTRIES", 200)
            patch.setattr(reduction, "SMALL_ENTRIES", 200)
            patch.setattr(posteriors, "SLAB_ENTRIES", 800)
            if self.shape == "both ways":
                patch.setattr(reduction, "LONGEST_SHORT_SIDE", 0)
                patch.setattr(routes, "_PASS", -1e9)
            yield


@pytest.mark.filterwarnings("ignore:Covariates are unknown")
@pytest.mark.parametrize("seed", SEEDS)
def test_any_route_gives_the_fit_in_memory(seed):
    case = Case.drawn(seed)
    print(case)
    ds = case.dataset()
    held = case.fit(ds)
    with case.as_if_large():
        lazy = chunked(ds, *case.chunks)
        fit = case.fit(lazy, strategy=case.strategy)
        factors_of_held = held.transform(lazy)
    assert fit.converged

    # Given a model, every route infers the same factors and the same likelihood.
    np.testing.assert_allclose(factors_of_held, held.factors, rtol=0, atol=1e-8)
    np.testing.assert_allclose(fit.transform(ds), fit.factors, rtol=0, atol=1e-8)
    np.testing.assert_allclose(fit.score(ds), fit.log_likelihood, rtol=1e-10)

    allowed = ALLOWED[case.estimation]
    assert abs(fit.log_likelihood - held.log_likelihood) < allowed.log_likelihood
    # Two loadings of opposite signs may be nearly the largest, so a factor's sign is left open.
    sign = np.sign(xr.dot(fit.factors, held.factors, dim="sample"))
    unit = held.factors.std("sample")
    assert ((sign * fit.factors - held.factors) / unit).std("sample").max() < allowed.factors
    assert abs((sign * fit.coefficients - held.coefficients) / unit).max() < allowed.factors
    assert abs(fit.variance_explained() - held.variance_explained()).max() < allowed.shares
    if case.groups:
        by_group = fit.variance_explained(by="group") - held.variance_explained(by="group")
        assert abs(by_group).mean() < allowed.shares
