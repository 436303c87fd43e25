"""What the Bayesian estimator needs in memory, so that a request can be refused from its shapes.

The figures are traced peaks of fits with one factor, rounded down: a request that passes may still
run out, but one that is refused would have.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mvfa.engines.bayes.pilot_draw import pilot_shape
from mvfa.engines.passes.resources import TooLargeError, available_memory, check_memory
from mvfa.fitting.study import Study

PILOT_BYTES = 20
"""For each entry of the pilot: as it was read, in the working type, and standardised."""
SEARCH_BYTES = 14
"""More for each entry of the pilot's largest view, while its components are found."""
SAMPLE_BYTES = 48
"""For each sample, in the first pass: the draw of the pilot, and each view's survey."""
DESIGN_BYTES = 32
"""For each entry of the design: its basis, and the factorisations of that and of the pilot's."""
STATE_COPIES = 20
"""The numbers that a step holds for each factor and each sample or feature."""
RESAMPLING_BYTES = 50
"""For each entry: a view, its resample, that one's tiles with their weights, and a signal."""
_FEWER = "Use fewer samples or features"


def check_first_pass(study: Study) -> None:
    """The default call makes this pass too, to choose its estimator."""
    shapes = [view.source.shape for view in study.views]
    height, widths = pilot_shape(shapes)
    of_views = height * (PILOT_BYTES * sum(widths) + SEARCH_BYTES * max(widths))
    of_views += SAMPLE_BYTES * shapes[0][0]
    of_design = DESIGN_BYTES * study.parametric.matrix.size
    remedy = f"{_FEWER}, or try estimation='ml' with given ranks."
    if of_design > of_views:
        remedy = study.parametric.coding.advice_on_width()
    check_memory(of_views + of_design, f"The first pass over views of the shapes {shapes}", remedy)


def check_state(study: Study, n_factors: int, ranks: Sequence[int]) -> None:
    """``ranks`` has the number of factors that load on each view."""
    pairs = zip(study.views, ranks, strict=True)
    n_loadings = sum(view.source.shape[1] * rank for view, rank in pairs)
    check_memory(
        8 * STATE_COPIES * (n_loadings + study.samples.shape[0] * n_factors),
        f"A Bayesian fit with {n_factors} factors",
        f"{_FEWER}, or lower max_rank or the ranks.",
    )


def check_resampling(study: Study) -> None:
    if study.estimation == "bayes":
        check_memory(
            RESAMPLING_BYTES * sum(view.source.array.size for view in study.views),
            "A bootstrap with estimation='bayes', which holds the views in memory,",
            "Run it on fewer samples or features, or with estimation='ml'.",
        )


@contextmanager
def naming_lack_of_memory() -> Iterator[None]:
    """For what the shapes could not foresee, such as a search that finds very many factors."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"The fit needs more than the {available_memory() / 1e9:,.1f} GB of memory that is "
            f"left ({error}). {_FEWER}, or lower max_rank or the ranks."
        ) from None
