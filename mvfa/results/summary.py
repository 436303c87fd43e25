"""A result in words and small tables."""

import numpy as np
import pandas as pd

from mvfa._messages import check_integer, listing
from mvfa._typing import Array
from mvfa.labels.blocks import ranks_by_label
from mvfa.results.effects import from_covariates
from mvfa.results.model import Model, Training
from mvfa.results.rank_selection import RankSelection

NOTABLE_SHARE = 0.02
"""An individual factor below this share of its view is counted, and not listed."""
LISTED_FACTORS = 12
"""A fit with no more factors than this has them all listed."""
MOST_ROWS = 40


class Summary(str):
    """Text that shows itself unquoted, at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def leading(model: Model, training: Training) -> Array:
    """``(factor,)``: the shared factors, and those that explain a notable share of a view."""
    if model.layout.n_factors <= LISTED_FACTORS:
        return np.ones(model.layout.n_factors, bool)
    return (model.layout.norms < 1) | (training.factor_shares.max(axis=0) >= NOTABLE_SHARE)


def facts(model: Model, training: Training) -> dict[str, str]:
    """The main facts of a fit, each as one line."""
    options = training.options
    views = [
        f"{name} ({len(view.mean):,} features{f', {view.likelihood}' * (not view.kind.quadratic)})"
        for name, view in model.views.items()
    ]
    terms = ", ".join(options["covariates"][:12]) + ", ..." * (len(options["covariates"]) > 12)
    scaled = f", scaled by {options['scale']}" if options["scale"] else ""
    state = f"{'' if training.converged else 'NOT '}converged after {training.n_iter} E-steps"
    ranks, reason = (
        ranks_by_label(model.blocks, list(model.views)),
        options.get("estimation_reason"),
    )
    return {
        "samples": f"{len(training.factors):,}",
        "views": ", ".join(views) + scaled,
        "covariates": f"{terms} ({options['covariate_model']['name']})" if terms else "none",
        "ranks": ", ".join(f"{block}={rank}" for block, rank in ranks.items()),
        "estimation": options["estimation"] + (f", because {reason}" if reason else ""),
        "conditions": options["conditions"],
        "log-likelihood": f"{training.log_likelihood:,.2f} ({state})",
    }


def tables(model: Model, training: Training) -> dict[str, pd.DataFrame]:
    """Titled tables of text."""
    percent = "{:.1%}".format
    by_source = pd.DataFrame(model.by_source(training.shares).to_pandas())
    found = {"Variance of each view": by_source.map(percent)}
    layout, shown = model.layout, leading(model, training)
    if shown.any():
        total = training.factor_means.var(axis=0) + model.factor_variance
        columns = [("std", [f"{value:.4g}" for value in np.sqrt(total)])]
        for name, shares, own in zip(
            model.views, training.factor_shares, layout.of_view, strict=True
        ):
            columns.append((f"of {name}", [percent(x) * (f in own) for f, x in enumerate(shares)]))
        if training.options["covariates"]:
            heading, shares = from_covariates(model, training)
            columns.append((heading, [*map(percent, shares)]))
        names = model.factors().labels["factor"].values
        found["Factors"] = pd.DataFrame(dict(columns), index=names)[shown]
    if not shown.all():
        hidden = training.factor_shares * ~shown
        counts = [np.sum(~shown[own]) for own in layout.of_view]
        rest = pd.DataFrame(
            {"factors": counts, "together": map(percent, hidden.sum(axis=1))}, list(model.views)
        )
        found[f"Individual factors below {NOTABLE_SHARE:.0%} of their view"] = rest[
            rest["factors"] > 0
        ]
    return found


def top_features(model: Model, factor: str, n: int, uncertainty: bool) -> pd.DataFrame:
    check_integer("n", n, 1)
    factors = model.factors().labels["factor"].values.tolist()
    if factor not in factors:
        raise ValueError(f"Unknown factor {factor!r}; choose from {listing(factors, 30)}.")
    rows: list[tuple[float, str, object, float, float]] = []
    for (name, view), own in zip(model.views.items(), model.layout.of_view, strict=True):
        for column in np.flatnonzero(own == factors.index(factor)):
            values = view.shown(view.loadings[:, [column]])[:, 0]
            sizes = np.abs(values) / (1.0 if view.unit is None else view.unit)
            top = np.argsort(-sizes, kind="stable")[: min(n, np.isfinite(values).sum())]
            rates = (
                np.nan * top if view.false_sign_rate is None else view.false_sign_rate[top, column]
            )
            rows += zip(
                sizes[top],
                [name] * len(top),
                view.features.at(top),
                values[top],
                rates,
                strict=True,
            )
    rows.sort(key=lambda row: -row[0])
    names = ["view", "feature", "loading", *["false_sign_rate"] * uncertainty]
    return pd.DataFrame([row[1 : 1 + len(names)] for row in rows[:n]], columns=names)


def headline(model: Model, training: Training) -> str:
    lines = [f"  {name + ':':<16}{text}" for name, text in facts(model, training).items()]
    return "\n".join(["<mvfa.SIFAResult>", *lines])


def summary(model: Model, training: Training, selection: RankSelection | None) -> Summary:
    sections = [headline(model, training)]
    if selection is not None:
        sections.append(f"Ranks\n  {selection.reason}")
    for title, table in tables(model, training).items():
        text = table.rename_axis(index=None, columns=None).to_string(max_rows=MOST_ROWS)
        sections.append("\n  ".join([title, *text.splitlines()]))
    return Summary("\n\n".join(sections))
