"""A checked request: the views as matrices, the design, and the options of the fit.

Every analysis (fit, rank selection, test, bootstrap) starts from a `Study`.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import check_choice, check_integer
from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa._version import __version__
from mvfa.analyses.checks import check_design, check_overall, check_view
from mvfa.core import regression
from mvfa.core.ml.estimate import Settings
from mvfa.engines.checkpoint import Checkpoint, digest
from mvfa.engines.plan import Strategy
from mvfa.engines.reduction import Reduction, Request
from mvfa.engines.resources import blas_threads
from mvfa.engines.runner import Runner
from mvfa.engines.survey import Scaling, Survey
from mvfa.io.classic import check_sources
from mvfa.labels.cf import decoded
from mvfa.labels.covariates import Covariates, build_design
from mvfa.labels.frames import Frame
from mvfa.labels.sources import LabelledSource, naming_culprits
from mvfa.labels.views import select_views


@dataclass(frozen=True)
class Options:
    """The arguments that all analyses share; `SIFAAccessor.fit` documents them."""

    views: str | Iterable[str] | None = None
    conditions: Literal["general", "orthogonal"] = "general"
    covariate_model: Any = "linear"
    scale: Scaling = None
    sample_dim: str = "sample"
    strategy: Strategy = "auto"
    n_starts: int = 4
    tol: float = 1e-6
    max_iter: int = 2000
    random_state: int | None = 0

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Pick the options out of a front's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    def __post_init__(self) -> None:
        check_choice("conditions", self.conditions, ["general", "orthogonal"])
        check_choice("scale", self.scale, [None, "view", "feature"])
        check_choice("strategy", self.strategy, ["auto", "compress", "stream"])
        check_integer("n_starts", self.n_starts, 1)
        check_integer("max_iter", self.max_iter, 1)
        if self.random_state is not None:
            check_integer("random_state", self.random_state, 0)
        if not isinstance(self.tol, int | float | np.floating) or not 0 <= self.tol < np.inf:
            raise ValueError(f"tol must be a number that is not negative, not {self.tol!r}.")


class Study:
    """Checks all that can be checked without reading the views."""

    def __init__(self, ds: xr.Dataset, covariates: Covariates, options: Options) -> None:
        self.options = options
        check_sources(ds)
        self.design = build_design(ds, covariates, options.sample_dim)
        self.arrays = select_views(ds, options.views, options.sample_dim, self.design.taken)
        # A result takes its views' attributes from here, and its values are never packed.
        self.ds = ds.assign({x.name: decoded(ds[x.name]).variable for x in self.arrays.values()})
        self.names = list(self.arrays)
        self.views = [LabelledSource.of(name, view) for name, view in self.arrays.items()]
        self.samples = Frame.of(ds, (options.sample_dim,), scalars=True)
        fresh = options.random_state is None
        self.seed = int(
            np.random.default_rng().integers(2**31) if fresh else options.random_state or 0
        )
        self.model = regression.resolve(options.covariate_model)
        used = self.model if self.design.matrix.shape[1] else regression.Linear()
        self.linear = isinstance(used, regression.Linear)
        check_design(self.design, self.linear)
        self.learner = used.prepare(self.design.matrix, self.design.coding.columns, self.seed)

    def settings(self, progress: Progress, reduction: Reduction) -> Settings:
        options = self.options
        orthogonal = options.conditions == "orthogonal"
        jacobian = reduction.log_jacobian

        def report(log_likelihood: float) -> None:
            progress.likelihood(log_likelihood + jacobian)

        limits = options.n_starts, options.tol, options.max_iter
        return Settings(self.learner, self.linear, orthogonal, *limits, self.seed, report)

    def describe(self) -> dict[str, Any]:
        """The options, ready for JSON."""
        options = self.options
        return {
            "covariates": self.design.coding.terms,
            "views": self.names,
            "conditions": options.conditions,
            "covariate_model": self.model.describe(),
            "scale": options.scale,
            "sample_dim": options.sample_dim,
            "strategy": options.strategy,
            "n_starts": int(options.n_starts),
            "tol": float(options.tol),
            "max_iter": int(options.max_iter),
            "random_state": self.seed,
        }

    def checkpoint(self, path: str | os.PathLike[str], ranks: Any) -> Checkpoint:
        if self.options.random_state is None:
            raise ValueError("checkpoint= needs a fixed random_state, so that a run can repeat.")

        def fingerprint(frame: Frame) -> str:
            indexes = [frame.labels.indexes[d] for d in frame.dims if d in frame.labels.indexes]
            return digest(pd.util.hash_pandas_object(index).to_numpy() for index in indexes)

        identity = self.describe() | {
            "ranks": ranks,
            "shapes": [view.source.shape for view in self.views],
            "sample labels": fingerprint(self.samples),
            "features": [[fingerprint(v.features), digest([v.order])] for v in self.views],
            "covariate values": digest([self.design.matrix]),
            "version of mvfa": __version__,
        }
        return Checkpoint(path, identity)

    @contextmanager
    def reduced(
        self, runner: Runner, ranks: Sequence[int] = (8,), unit: Array | None = None
    ) -> Iterator[Reduction]:
        """Read and check the views. Inside the block, errors name views and not positions.

        See `Request` for ``ranks`` and ``unit``.
        """
        sources, options = tuple(view.source for view in self.views), self.options

        def inspect(k: int, survey: Survey) -> None:
            check_view(self.names[k], survey, self.views[k].features, self.views[k].order)

        request = Request(
            sources=sources,
            design=self.design.matrix,
            learner=self.learner,
            scaling=options.scale,
            strategy=options.strategy,
            seed=self.seed,
            ranks=tuple(ranks),
            inspect=inspect,
            unit=unit,
        )
        with naming_culprits(self.views, self.samples), runner.doubting_errors(sources):
            reduction = Reduction(request, runner)
            data = reduction.data
            check_overall(data, self.names, self.linear, options.conditions == "orthogonal")
            # BLAS threads cost more than they give on small matrices.
            small = len(data.unit) * max(view.width for view in data.views) < 2**19
            with blas_threads(1 if small else None):
                yield reduction
