"""A result in words and small tables."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mvfa._messages import check_integer, listing

if TYPE_CHECKING:
    from mvfa.results.fit import SIFAResult


class Summary(str):
    """Text that shows itself unquoted, at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def facts(fit: "SIFAResult") -> dict[str, str]:
    """The main facts of a fit, each as one line."""
    options = fit.options
    sizes = {name: int(np.prod(array.shape[:-1])) for name, array in fit.loadings.items()}
    terms = ", ".join(options["covariates"][:12]) + ", ..." * (len(options["covariates"]) > 12)
    scaled = f", scaled by {options['scale']}" if options["scale"] else ""
    state = "converged" if fit.converged else "NOT converged"
    return {
        "samples": f"{fit.factors.shape[0]:,}",
        "views": ", ".join(f"{name} ({size:,} features)" for name, size in sizes.items()) + scaled,
        "covariates": f"{terms} ({options['covariate_model']['name']})" if terms else "none",
        "ranks": ", ".join(f"{block}={rank}" for block, rank in fit.ranks.items()),
        "conditions": options["conditions"],
        "log-likelihood": f"{fit.log_likelihood:,.2f} ({state} after {fit.n_iter} E-steps)",
    }


def tables(fit: "SIFAResult") -> dict[str, pd.DataFrame]:
    """Titled tables of text."""
    percent = "{:.1%}".format
    found = {
        "Variance of each view": pd.DataFrame(fit.variance_explained().to_pandas()).map(percent)
    }
    if fit.factors.shape[1]:
        driven = fit.factor_means.values.var(axis=0)
        total = driven + fit.factor_variance.values
        columns = {"std": [f"{value:.4g}" for value in np.sqrt(total)]}
        if fit.options["covariates"]:
            columns["from covariates"] = [*map(percent, driven / np.where(total > 0, total, 1))]
        found["Factors"] = pd.DataFrame(columns, index=fit.factors["factor"].values)
    return found


def top_features(fit: "SIFAResult", factor: str, n: int) -> pd.DataFrame:
    check_integer("n", n, 1)
    factors = fit.factor_variance["factor"].values.tolist()
    if factor not in factors:
        raise ValueError(f"Unknown factor {factor!r}; choose from {listing(factors, 30)}.")
    rows: list[tuple[str, object, float]] = []
    for (name, loadings), view in zip(fit.loadings.items(), fit._model.views.values(), strict=True):
        if factor in loadings["factor"]:
            values = loadings.sel(factor=factor).values.ravel()
            top = np.argsort(-np.abs(values), kind="stable")[: min(n, np.isfinite(values).sum())]
            rows += zip([name] * len(top), view.features.at(top), values[top], strict=True)
    rows.sort(key=lambda row: -abs(row[2]))
    return pd.DataFrame(rows[:n], columns=["view", "feature", "loading"])


def headline(fit: "SIFAResult") -> str:
    lines = [f"  {name + ':':<16}{text}" for name, text in facts(fit).items()]
    return "\n".join(["<mvfa.SIFAResult>", *lines])


def summary(fit: "SIFAResult") -> Summary:
    sections = [headline(fit)]
    if fit.rank_selection is not None:
        sections.append(f"Ranks\n  {fit.rank_selection.reason}")
    for title, table in tables(fit).items():
        text = table.rename_axis(index=None, columns=None).to_string(max_rows=30)
        sections.append("\n  ".join([title, *text.splitlines()]))
    return Summary("\n\n".join(sections))
