"""A paragraph of methods that a paper can start from, with the options and the versions."""

import platform
from importlib.metadata import version

import pandas as pd

from mvfa._version import __version__
from mvfa.results.findings.leading import LEAST_DRIVEN_SHARE, LEAST_SHARE, LEAST_SHARED_SHARE
from mvfa.results.report.findings import Findings
from mvfa.results.report.markup import Markup, joined, table, tag

CITATION = (
    "G. Li and S. Jung (2017). Incorporating covariates into integrated factor analysis of "
    "multi-view data. Biometrics 73(4)."
)
_TESTS = {
    "numeric": "linear regression for numeric variables",
    "binary": "the t test for binary ones",
    "ordered": "a linear trend for ordered ones",
    "categorical": "the Kruskal-Wallis test for categorical ones",
    "survival": "Cox's model, with Efron's rule for ties, for survival",
}


def _of_fit(findings: Findings) -> list[str]:
    options = findings.fit.options
    bayesian = options["estimation"] == "bayes"
    sentences = [
        "The views were decomposed by supervised integrated factor analysis (SIFA; Li and Jung "
        f"2017), fitted by {'variational Bayes' if bayesian else 'maximum likelihood'} with mvfa.",
        "The numbers of factors were "
        + ("chosen from the data." if options["ranks"] == "auto" else "given."),
    ]
    if formula := options.get("formula"):
        sentences.append(f"Each factor followed the formula {formula}.")
    if bayesian and options.get("robust"):
        sentences.append(
            "In Gaussian views, gross entries were treated as missing, and noisy samples were "
            "given less weight."
        )
    sentences.append(
        f"A factor leads if it explains {LEAST_SHARE:.0%} of some view, or is shared and explains "
        f"{LEAST_SHARED_SHARE:.1%}, or if the covariates drive {LEAST_DRIVEN_SHARE:.0%} of it."
    )
    return sentences


def _of_analyses(findings: Findings) -> list[str]:
    sentences = []
    if (again := findings.reproducibility) is not None:
        sentences.append(
            f"The whole fit was repeated on {again.attrs.get('n_resamples', 'several')} subsamples "
            "of 80%, to measure recurrence and the intervals of the shared shares."
        )
    if findings.test is not None:
        formula = findings.fit._model.formula
        flipped = formula is not None and formula.terms.flexible
        draws = "random flips of the signs of whitened residuals" if flipped else "permutations"
        sentences.append(
            f"Each covariate term was tested by {findings.test.n_permutations:,} {draws}, on "
            "factors that were fitted without it."
        )
    if (found := findings.associations) is not None and found.sizes["variable"]:
        tests = "; ".join(words for kind, words in _TESTS.items() if kind in found["kind"].values)
        sentences.append(f"Associations were tested by {tests}.")
        if held := found.attrs.get("adjusted_for"):
            sentences.append(f"They were adjusted for {held}.")
        if groups := findings.fit.options.get("groups"):
            sentences.append(f"Their errors are robust to correlation within each {groups}.")
    if findings.enrichments:
        sentences.append(
            "Each set's mean correlation with a factor was compared with that of the other "
            "features, allowing for the correlations within the set."
        )
    if findings.test is not None or found is not None or findings.enrichments:
        sentences.append("P-values were adjusted by the method of Benjamini and Hochberg.")
    return sentences


def methods(findings: Findings) -> Markup:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "xarray"))
    versions = (
        f"This report was written by mvfa {__version__}, with Python {platform.python_version()}, "
        f"{libraries}."
    )
    options = findings.fit.options
    rows = pd.DataFrame({"option": list(options), "value": [*map(str, options.values())]})
    return joined(
        tag("p", " ".join([*_of_fit(findings), *_of_analyses(findings), versions])),
        tag("p", CITATION),
        tag("h4", "Options of the fit"),
        table(rows, len(rows)),
    )
