"""A checked request: the views as matrices, the design, and the options of the fit.

Every analysis (fit, rank selection, test, bootstrap) starts from a `Study`.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mvfa._messages import check_integer, warn
from mvfa._progress import Progress
from mvfa._typing import Array
from mvfa._version import __version__
from mvfa.core import regression
from mvfa.core.ml.ascent import Settings
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.ml.reduction import Reduction, Request
from mvfa.engines.passes.checkpoint import Checkpoint, digest
from mvfa.engines.passes.resources import blas_threads
from mvfa.engines.passes.runner import Runner
from mvfa.fitting.checks import (
    check_design,
    check_gaussian,
    check_least_squares,
    check_overall,
    check_view,
)
from mvfa.fitting.options import Options
from mvfa.io.classic import check_sources
from mvfa.labels.cf import decoded
from mvfa.labels.design import Covariates, build_design
from mvfa.labels.frames import Frame
from mvfa.labels.groups import dealt, groups_of, random_term
from mvfa.labels.size_factors import likelihoods_of, size_factors_of
from mvfa.labels.sources import LabelledSource, naming_culprits
from mvfa.labels.views import select_views


class Study:
    """Checks all that can be checked without reading the views."""

    def __init__(self, ds: xr.Dataset, covariates: Covariates, options: Options) -> None:
        self.options = options
        check_sources(ds)
        self.design = build_design(ds, covariates, options.sample_dim, options.groups)
        named = options.likelihood or ()
        self.arrays = select_views(ds, options.views, options.sample_dim, self.design.taken, named)
        # A result takes its views' attributes from here, and its values are never packed.
        self.ds = ds.assign({x.name: decoded(ds[x.name]).variable for x in self.arrays.values()})
        self.names = list(self.arrays)
        self.views = [LabelledSource.of(name, view) for name, view in self.arrays.items()]
        self.groups: Array | None = None
        if options.groups is not None:
            self.groups = groups_of(ds, options.groups, options.sample_dim)[0]
            ds = ds.assign_coords({options.groups: decoded(ds[options.groups]).variable})
        self.samples = Frame.of(ds, (options.sample_dim,), scalars=True)
        fresh = options.random_state is None
        self.seed = int(
            np.random.default_rng().integers(2**31) if fresh else options.random_state or 0
        )
        self.model = regression.resolve(options.covariate_model)
        used = self.model if self.design.matrix.shape[1] else regression.Linear()
        self.linear = isinstance(used, regression.Linear)
        kinds = likelihoods_of(options.likelihood, self.names)
        self.likelihoods = dict(zip(self.names, kinds, strict=True))
        sizes = options.size_factors, self.likelihoods, ds, options.sample_dim
        self.size_factors = size_factors_of(*sizes)
        gaussian = all(kind.constant_weight for kind in kinds)
        self.needs_bayes = options.estimation == "bayes" or not gaussian
        """Whether the request itself rules out maximum likelihood."""
        shrunk = self.needs_bayes
        # A term that names subjects suits one estimator alone, so its check awaits the choice.
        self._deferred = self.linear and not shrunk and options.estimation == "auto"
        self._deferred &= random_term(self.design.coding, self.design.matrix) is not None
        check_design(self.design, self.linear and not shrunk and not self._deferred)
        self.estimation, self.reason = options.estimation, ""
        self._inspected: set[int] = set()
        self._used = used
        self.use_design(self.design.matrix)
        if self.design.unknown is not None:
            warn(
                f"{self.design.coding.count_gaps(self.design.unknown)} The samples stay, and a "
                "fit integrates the missing values out."
            )

    def use_design(self, matrix: Array) -> None:
        """Take these values for the covariates, and prepare the covariate model on them."""
        self.design = replace(self.design, matrix=matrix)
        self.learner = self._used.prepare(matrix, self.design.coding.columns, self.seed)

    def decide(self, estimation: Literal["ml", "bayes"], reason: str) -> None:
        """Note which estimator runs, and a clause that says why."""
        self.estimation, self.reason = estimation, reason
        if self._deferred and estimation == "ml":
            check_least_squares(self.design)

    def folds(self, n_folds: int) -> Array:
        """The fold of each sample. A group stays together."""
        groups = np.arange(self.samples.shape[0]) if self.groups is None else self.groups
        if check_integer("n_folds", n_folds, 2) > groups.max() + 1:
            units = "samples" if self.groups is None else f"groups of {self.options.groups!r}"
            raise ValueError(f"n_folds={n_folds} is more than the {groups.max() + 1} {units}.")
        return dealt(groups, n_folds, np.random.default_rng(self.seed))

    def inspect(self, k: int, survey: Survey, used: Array | None = None) -> None:
        """Refuse a view, or warn of it, once however often it is surveyed."""
        name, view = self.names[k], self.views[k]
        if k not in self._inspected:
            self._inspected.add(k)
            check_view(
                name, survey, survey.used if used is None else used, view.features, view.order
            )
            if name not in map(str, self.options.likelihood or ()):
                check_gaussian(name, survey)

    def settings(self, progress: Progress, reduction: Reduction) -> Settings:
        options = self.options
        orthogonal = options.conditions == "orthogonal"
        jacobian = reduction.log_jacobian

        def report(log_likelihood: float) -> None:
            progress.likelihood(log_likelihood + jacobian)

        limits = options.n_starts, options.tol, options.max_iter
        return Settings(
            self.learner, self.linear, orthogonal, *limits, self.seed, report, options.max_rank
        )

    def describe(self) -> dict[str, Any]:
        """The options, ready for JSON."""
        options = self.options
        return {
            "covariates": self.design.coding.terms,
            "views": self.names,
            "estimation": self.estimation,
            "estimation_reason": self.reason,
            "likelihood": {name: kind.name for name, kind in self.likelihoods.items()},
            "size_factors": {name: sizes.name for name, sizes in self.size_factors.items()},
            "groups": options.groups,
            "max_rank": options.max_rank and int(options.max_rank),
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
            "size factor values": digest(x.to_numpy() for x in self.size_factors.values()),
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
        request = Request(
            sources=sources,
            design=self.design.matrix,
            learner=self.learner,
            scaling=options.scale,
            strategy=options.strategy,
            seed=self.seed,
            ranks=tuple(ranks),
            inspect=self.inspect,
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
