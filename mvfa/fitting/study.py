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
from mvfa.core.regression.formula_function import FormulaLearner
from mvfa.engines.jobs.survey import Survey
from mvfa.engines.ml.reduction import Reduction, Request
from mvfa.engines.passes.checkpoint import Checkpoint, digest
from mvfa.engines.passes.resources import blas_threads
from mvfa.engines.passes.runner import Runner
from mvfa.engines.passes.tiling import Source
from mvfa.fitting.checks import (
    check_design,
    check_least_squares,
    check_overall,
    check_view,
)
from mvfa.fitting.options import Options
from mvfa.fitting.view_checks import check_gaussian
from mvfa.io.classic import check_sources
from mvfa.labels.cf import decoded
from mvfa.labels.design import Covariates, Design, build_design
from mvfa.labels.formula import Formula, parse
from mvfa.labels.frames import Frame
from mvfa.labels.groups import dealt, groups_of, random_term
from mvfa.labels.size_factors import likelihoods_of, size_factors_of
from mvfa.labels.sources import LabelledSource, naming_culprits
from mvfa.labels.views import select_views

GUESSED_RANK = 8
"""Of each view, to weigh the routes by while the ranks are not known."""
LEAST_THREADED_ENTRIES = 2**19
"""On a smaller matrix, BLAS threads cost more than they give."""


def _with_implied_groups(options: Options, design: Design) -> Options:
    """Unless groups are given, they are those of the written random effect with the most levels."""
    if options.groups is not None or design.formula is None or not design.formula.text:
        return options
    names = parse(design.formula.text).grouping
    finest = max(names, key=lambda name: len(design.coding.named(name)[0].levels), default=None)
    return replace(options, groups=finest)


def _refuse_covariate_model(formula: Formula, name: str) -> None:
    if not formula.text:
        raise ValueError(
            f"The covariate {formula.grouping[0]!r} has too many levels for covariate_model="
            f"{name!r}. Use the linear model, which gives it a random effect."
        )
    raise ValueError(
        f"A formula with interactions, smooths or random effects is a covariate model itself, and "
        f"cannot be combined with covariate_model={name!r}. For a curve, write s(name)."
    )


class Study:
    """Checks all that can be checked without reading the views."""

    def __init__(self, ds: xr.Dataset, covariates: Covariates, options: Options) -> None:
        sample_dim = options.sample_dim
        check_sources(ds)
        self.design = build_design(ds, covariates, sample_dim, options.groups)
        formula = self.design.formula
        self.options = options = _with_implied_groups(options, self.design)
        with_likelihood = options.likelihood or ()
        self.arrays = select_views(
            ds, options.views, sample_dim, self.design.taken, with_likelihood
        )
        # A result takes its views' attributes from here, and its values are never packed.
        self.ds = ds.assign({x.name: decoded(ds[x.name]).variable for x in self.arrays.values()})
        self.names = list(self.arrays)
        self.views = [LabelledSource.of(name, view) for name, view in self.arrays.items()]

        self.groups: Array | None = None
        """``(sample,)``: the number of each one's group."""
        if options.groups is not None:
            random = formula is not None and options.groups in formula.grouping
            self.groups, _ = groups_of(ds, options.groups, sample_dim, whole=not random)
            ds = ds.assign_coords({options.groups: decoded(ds[options.groups]).variable})
        if formula is not None:  # A plot draws the samples at these times and places.
            along = [name for name in self.design.taken if ds[name].ndim == 1]
            ds = ds.assign_coords({name: decoded(ds[name]).variable for name in along})
        self.samples = Frame.of(ds, (sample_dim,), scalars=True)
        if options.random_state is None:
            self.seed = int(np.random.default_rng().integers(2**31))
        else:
            self.seed = int(options.random_state)

        self.model = regression.resolve(options.covariate_model)
        has_covariates = self.design.matrix.shape[1] > 0
        self._model_in_use = self.model if has_covariates else regression.Linear()
        self.linear = isinstance(self._model_in_use, regression.Linear)
        """Whether f is linear in a fixed basis, with nothing to tune."""
        self.flexible = [] if formula is None else formula.flexible
        """The names of the smooth and the random terms."""
        if formula is not None and not formula.only_main_effects and not self.linear:
            _refuse_covariate_model(formula, self.model.describe()["name"])

        kinds = likelihoods_of(options.likelihood, self.names)
        self.likelihoods = dict(zip(self.names, kinds, strict=True))
        self.size_factors = size_factors_of(options.size_factors, self.likelihoods, ds, sample_dim)
        gaussian = all(kind.constant_weight for kind in kinds)
        self.needs_bayes = options.estimation == "bayes" or not gaussian or bool(self.flexible)
        """Whether the request itself rules out maximum likelihood."""
        self.estimation = options.estimation
        self.reason = ""

        self._expand()
        least_squares = self.linear and not self.needs_bayes
        # A term that names subjects suits one estimator alone, so its check awaits the choice.
        self._check_awaits_choice = (
            least_squares
            and options.estimation == "auto"
            and random_term(self.parametric.coding, self.parametric.matrix) is not None
        )
        check_design(self.parametric, least_squares and not self._check_awaits_choice)
        self._inspected: set[int] = set()
        self._prepare()
        if self.design.unknown is not None:
            warn(
                f"{self.design.coding.count_gaps(self.design.unknown)} The samples stay, and a "
                "fit integrates the missing values out."
            )

    @property
    def units(self) -> Array:
        """``(sample,)``: what is held out or drawn whole, which is the group if there are any."""
        return np.arange(self.samples.shape[0]) if self.groups is None else self.groups

    def use_design(self, matrix: Array) -> None:
        """Take these values for the covariates, and prepare the covariate model on them."""
        self.design = replace(self.design, matrix=matrix)
        self._expand()
        self._prepare()

    def _expand(self) -> None:
        self.terms = self.design.build_terms()
        """Those of a formula that is more than a list of covariates."""
        self.parametric = self.design.parametric(self.terms)
        """The design of its parametric terms; without such a formula, the design itself."""

    def _prepare(self) -> None:
        design = self.parametric
        learner = self._model_in_use.prepare(design.matrix, design.coding.columns, self.seed)
        self.learner = learner if self.terms is None else FormulaLearner(self.terms, learner)

    @property
    def term_names(self) -> list[str]:
        return self.design.coding.terms if self.terms is None else self.terms.names

    @property
    def linear_in_covariates(self) -> bool:
        """Unlike `linear`, this rules out interactions and smooths too."""
        return self.linear and self.terms is None

    def use_sources(self, sources: Sequence[Source]) -> None:
        """Let all later passes see the views with these edits."""
        self.views = [replace(x, source=new) for x, new in zip(self.views, sources, strict=True)]

    def decide(self, estimation: Literal["ml", "bayes"], reason: str) -> None:
        """Note which estimator runs, and a clause that says why."""
        self.estimation = estimation
        self.reason = reason
        if self._check_awaits_choice and estimation == "ml":
            check_least_squares(self.parametric)

    def check_n_folds(self, n_folds: int) -> None:
        """Refuse more folds than there are groups, or samples."""
        check_integer("n_folds", n_folds, 2)
        n_units = self.units.max() + 1
        if n_folds > n_units:
            units = "samples" if self.groups is None else f"groups of {self.options.groups!r}"
            raise ValueError(f"n_folds={n_folds} is more than the {n_units} {units}.")

    def folds(self, n_folds: int) -> Array:
        """The fold of each sample. A group stays together."""
        self.check_n_folds(n_folds)
        return dealt(self.units, n_folds, np.random.default_rng(self.seed))

    def inspect(self, k: int, survey: Survey, part: Array, used: Array | None = None) -> None:
        """Refuse a view, or warn of it, once for all its surveys. ``part`` is some of it."""
        if k in self._inspected:
            return
        self._inspected.add(k)
        name = self.names[k]
        view = self.views[k]
        check_view(name, survey, survey.used if used is None else used, view.features, view.order)
        likelihood_given = name in map(str, self.options.likelihood or ())
        if not likelihood_given:
            check_gaussian(name, survey, part, self.arrays[name].attrs.get("units"))

    def settings(self, progress: Progress, reduction: Reduction) -> Settings:
        """Those of maximum likelihood, which reports its progress in the views' own units."""
        options = self.options
        jacobian = reduction.log_jacobian

        def report(log_likelihood: float) -> None:
            progress.likelihood(log_likelihood + jacobian)

        return Settings(
            learner=self.learner,
            linear=self.linear,
            orthogonal=options.conditions == "orthogonal",
            n_starts=options.n_starts,
            tol=options.tol,
            max_iter=options.max_iter,
            seed=self.seed,
            report=report,
            max_rank=options.max_rank,
        )

    def describe(self) -> dict[str, Any]:
        """The options, ready for JSON."""
        options = self.options
        formula = self.design.formula
        return {
            "covariates": self.design.coding.terms,
            **({"formula": formula.text} if formula and formula.text else {}),
            "views": self.names,
            "estimation": self.estimation,
            "estimation_reason": self.reason,
            "likelihood": {name: kind.name for name, kind in self.likelihoods.items()},
            "size_factors": {name: sizes.name for name, sizes in self.size_factors.items()},
            "groups": options.groups,
            "max_rank": None if options.max_rank is None else int(options.max_rank),
            "conditions": options.conditions,
            "covariate_model": self.model.describe(),
            "scale": options.scale,
            "sample_dim": options.sample_dim,
            "strategy": options.strategy,
            "n_starts": int(options.n_starts),
            "tol": float(options.tol),
            "max_iter": int(options.max_iter),
            "random_state": self.seed,
            "robust": bool(options.robust),
        }

    def checkpoint(self, path: str | os.PathLike[str], ranks: Any) -> Checkpoint:
        """The checkpoint at ``path``, which is refused if it comes from another request."""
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
        self, runner: Runner, ranks: Sequence[int] = (GUESSED_RANK,), unit: Array | None = None
    ) -> Iterator[Reduction]:
        """Read and check the views. Inside the block, errors name views and not positions.

        See `Request` for ``ranks`` and ``unit``.
        """
        options = self.options
        sources = tuple(view.source for view in self.views)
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
            n_entries = len(data.unit) * max(view.width for view in data.views)
            with blas_threads(1 if n_entries < LEAST_THREADED_ENTRIES else None):
                yield reduction
