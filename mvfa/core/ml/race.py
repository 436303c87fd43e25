"""Several starts, of which only the most promising is taken to its maximum."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

from mvfa.core.ml.ascent import Ascent, Problem, Settings
from mvfa.core.ml.data import Data
from mvfa.core.ml.identify import subspace_distance
from mvfa.core.ml.parameters import Parameters
from mvfa.core.ml.starts import starts
from mvfa.core.ml.view_forms import MaskedView

RACE_TOLERANCE = 1e-2
"""A start rests once it gains less than this; only the winner goes on."""
HORIZON = 30
"""A start is dropped if at its present pace it needs this many steps to catch up.

A run can slow down near a saddle and then climb again, so a much shorter horizon loses maxima.
"""
SAME_BASIN = 0.05
"""Different maxima disagree about a whole direction, which is a `subspace_distance` near 1."""
_FACTORS_PER_SKIP = 16
"""That distance costs a fifth of a step. Long runs skip one check for each this many factors."""


def climb(problem: Problem, settings: Settings, given: Iterable[Parameters] = ()) -> Ascent:
    """Race the starts, and take the best one to convergence.

    Steps are dear with scattered gaps. There the later starts race on views that the first one
    has completed, and only their winner goes on to the real data.
    """
    loose = replace(settings, tol=max(settings.tol, RACE_TOLERANCE))
    if settings.n_starts > 1 and any(isinstance(view, MaskedView) for view in problem.data.views):
        first = _race(problem, replace(loose, n_starts=1), given).run(loose.tol, loose.max_iter)
        completed = replace(problem, data=_completed(problem, first))
        quiet = replace(loose, report=lambda value: None)
        winner = _race(completed, quiet, [first.point.parameters])
        challenger = Ascent(problem, winner.point.parameters, settings.report)
        best = _duel(first, challenger, loose)
    else:
        best = _race(problem, loose, given)
    if best.converged and loose.tol == settings.tol:
        return best
    return best.run(settings.tol, settings.max_iter)


def _race(problem: Problem, settings: Settings, given: Iterable[Parameters]) -> Ascent:
    """Each start in turn meets the best so far, so that only two are ever in memory."""
    data = problem.data
    layout = problem.layout
    fresh = starts(data, layout, problem.span, problem.orthogonal, settings.n_starts, settings.seed)
    runs = (Ascent(problem, start, settings.report) for start in chain(given, fresh))
    best = next(runs)
    for challenger in runs:
        best = _duel(best, challenger, settings)
    return best


def _duel(holder: Ascent, challenger: Ascent, settings: Settings) -> Ascent:
    """Step whichever run promises more, until one promises less than the other has reached."""
    layout = holder.problem.layout
    check_every = 1 + layout.n_factors // _FACTORS_PER_SKIP

    def reached(run: Ascent) -> float:
        # A later start must win by a margin, so that rounding never decides between equals.
        margin = RACE_TOLERANCE if run is holder else 0.0
        return run.log_likelihood + margin

    def promised(run: Ascent) -> float:
        if run.finished(settings.max_iter):
            return reached(run)
        return reached(run) + HORIZON * run.pace

    while True:
        ahead, behind = sorted([holder, challenger], key=reached, reverse=True)
        if promised(behind) <= reached(ahead):
            return ahead
        n_steps = len(ahead.history) + len(behind.history)
        if n_steps % check_every == 0:
            apart = subspace_distance(ahead.point.parameters, behind.point.parameters, layout)
            if apart < SAME_BASIN:
                return ahead
        max(ahead, behind, key=promised).step(settings.tol, settings.max_iter)


def _completed(problem: Problem, ascent: Ascent) -> Data:
    """The data, with a run's fitted values in their scattered gaps."""
    parameters = ascent.point.parameters
    factors = parameters.means + ascent.point.posterior.residuals
    completed = {}
    for k, view in enumerate(problem.data.views):
        if isinstance(view, MaskedView):
            signal = factors[:, problem.layout.of_view[k]] @ parameters.loadings[k].T
            completed[k] = view.completed(signal + parameters.offsets[k], parameters.noise[k])
    return problem.data.with_views(completed)
