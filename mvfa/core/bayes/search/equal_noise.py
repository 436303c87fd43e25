"""Whether a view's features have equal noise, as the paper's estimator assumes."""

from mvfa.core.bayes import tuning
from mvfa.core.bayes.search.single_view import SingleView
from mvfa.core.likelihoods.noise_prior import spread_exceeds


def has_unequal_noise(single: SingleView, freedom: float = tuning.NEARLY_EQUAL) -> bool:
    """Whether what its components leave varies more than a prior of that ``freedom`` allows."""
    view = single.view
    dof = view.margins.dof
    if single.handful:
        variances = view.margins.squares / dof
        return bool(variances.max() > tuning.HANDFUL_RATIO * variances.min())
    squares = single.components.residual_squares * view.unit**2
    # The components have used up some of the degrees of freedom.
    left = 1 - min(single.components.rank, single.limit) / single.freedom
    return spread_exceeds(squares * left, dof * left, freedom)
