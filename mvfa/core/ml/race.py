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
On 48 fits, 30 of them of real data, 20 lost no maximum that 500 found, and 10 lost five."""
SAME_BASIN = 0.05
"""Different maxima disagree about a whole direction, which is a `subspace_distance` near 1."""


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
        best = _duel(first, Ascent(problem, winner.point.parameters, settings.report), loose)
    else:
        best = _race(problem, loose, given)
    if best.converged and loose.tol == settings.tol:
        return best
    return best.run(settings.tol, settings.max_iter)


def _race(problem: Problem, settings: Settings, given: Iterable[Parameters]) -> Ascent:
    """Each start in turn meets the best so far, so that only two are ever in memory."""
    data, layout = problem.data, problem.layout
    fresh = starts(data, layout, problem.span, problem.orthogonal, settings.n_starts, settings.seed)
    runs = (Ascent(problem, start, settings.report) for start in chain(given, fresh))
    best = next(runs)
    for challenger in runs:
        best = _duel(best, challenger, settings)
    return best


def _duel(holder: Ascent, challenger: Ascent, settings: Settings) -> Ascent:
    """Step whichever run promises more, until one promises less than the other has reached."""
    layout = holder.problem.layout

    def reached(run: Ascent) -> float:
        # A later start must win by a margin, so that rounding never decides between equals.
        return run.log_likelihood + RACE_TOLERANCE * (run is holder)

    def promised(run: Ascent) -> float:
        return reached(run) + (0 if run.finished(settings.max_iter) else HORIZON * run.pace)

    while True:
        ahead, behind = sorted([holder, challenger], key=reached, reverse=True)
        if promised(behind) <= reached(ahead):
            return ahead
        # With many factors runs are long, and the distance costs a fifth of a step.
        if not (len(ahead.history) + len(behind.history)) % (1 + layout.n_factors // 16):
            apart = subspace_distance(ahead.point.parameters, behind.point.parameters, layout)
            if apart < SAME_BASIN:
                return ahead
        max(ahead, behind, key=promised).step(settings.tol, settings.max_iter)


def _completed(problem: Problem, ascent: Ascent) -> Data:
    parameters, views = ascent.point.parameters, list(problem.data.views)
    factors = parameters.means + ascent.point.posterior.residuals
    for k, (view, own) in enumerate(zip(views, problem.layout.of_view, strict=True)):
        if isinstance(view, MaskedView):
            fitted = factors[:, own] @ parameters.loadings[k].T + parameters.offsets[k]
            views[k] = view.completed(fitted, parameters.noise[k])
    return replace(problem.data, views=tuple(views))
