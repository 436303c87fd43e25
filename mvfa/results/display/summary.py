"""A result in words and small tables."""

import numpy as np
import pandas as pd

from mvfa._typing import Array
from mvfa.labels.ranks import ranks_by_label
from mvfa.plot.labels import counted
from mvfa.plot.shares import named_sources
from mvfa.results.display.text_layout import TextTable, table_lines, wrapped
from mvfa.results.effects.covariate_shares import from_covariates
from mvfa.results.findings.leading import LEAST_SHARE, Ranking
from mvfa.results.model import Model, Training
from mvfa.results.rank_selection import RankSelection

_percent = "{:.1%}".format


class Summary(str):
    """Text that shows itself unquoted, at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def facts(model: Model, training: Training) -> dict[str, str]:
    """The main facts of a fit, each as one line."""
    options = training.options
    views = [
        f"{name} ({len(view.mean):,} features)"
        if view.likelihood == "gaussian"
        else f"{name} ({len(view.mean):,} features, {view.likelihood})"
        for name, view in model.views.items()
    ]
    terms = ", ".join(options["covariates"][:12]) + ", ..." * (len(options["covariates"]) > 12)
    model_name = options["covariate_model"]["name"]
    covariates = f"{terms} ({model_name})" if terms else "none"
    if "formula" in options:
        covariates = " ".join(options["formula"].split())
        covariates += f" ({model_name})" * (model_name != "linear")
    scaled = f", scaled by {options['scale']}" if options["scale"] else ""
    state = f"{'' if training.converged else 'NOT '}converged after {training.n_iter} E-steps"
    reason = options.get("estimation_reason")
    return {
        "samples": f"{len(training.factors):,}",
        "views": ", ".join(views) + scaled,
        "covariates": covariates,
        "ranks": _ranks(model),
        "estimation": options["estimation"] + (f", because {reason}" if reason else ""),
        "conditions": options["conditions"],
        **_dirt(training),
        "log-likelihood": f"{training.log_likelihood:,.2f} ({state})",
    }


def _dirt(training: Training) -> dict[str, str]:
    """What a robust fit has found, and where to read more."""
    if training.doubts is None:
        return {}
    n_gross = sum(len(gross.rows) for gross in training.gross)
    n_doubtful = len(np.unique(training.doubts.row))
    samples = counted(n_doubtful, "doubtful sample") + (" (see diagnose)" if n_doubtful else "")
    entries = f"{n_gross:,} gross {'entry' if n_gross == 1 else 'entries'}"
    return {
        "data checks": f"{samples}, {entries}{' set aside (see gross_entries)' if n_gross else ''}"
    }


def _ranks(model: Model) -> str:
    if len(model.views) == 1:
        return str(model.layout.n_factors)
    ranks = ranks_by_label(model.blocks, list(model.views))
    return ", ".join(f"{block}={rank}" for block, rank in ranks.items())


def tables(model: Model, training: Training) -> list[TextTable]:
    """The views, the leading factors, and the other factors."""
    by_source = pd.DataFrame(named_sources(model.by_source(training.shares)).to_pandas())
    found = [TextTable("Variance of each view", by_source.map(_percent))]
    ranking = Ranking(model, training)
    n_leading = len(ranking.leading)
    small = f"below {LEAST_SHARE:.0%} of their view{'s' if len(model.views) > 1 else ''}"
    if n_leading:
        found.append(_listed("Leading factors", model, training, ranking, ranking.leading))
    if len(others := ranking.shown[n_leading:]):
        title = f"Other factors, {small}" if n_leading else f"No factor leads; all are {small}"
        found.append(_listed(title, model, training, ranking, others))
    if len(rest := ranking.order[len(ranking.shown) :]):
        title = f"Factors not listed ({len(rest):,}), {small}"
        found.append(_counted(title, model, training, rest))
    return found


def _listed(
    title: str, model: Model, training: Training, ranking: Ranking, factors: Array
) -> TextTable:
    """A row for each of some factors."""
    std = np.sqrt(training.factor_means.var(axis=0) + model.factor_variance)
    columns = {"std": [f"{value:.4g}" for value in std[factors]]}
    views = {f"of {name}": name for name in model.views}
    for heading, shares, own in zip(
        views, training.factor_shares, model.layout.of_view, strict=True
    ):
        columns[heading] = [_percent(shares[f]) if f in own else "" for f in factors]
    if training.agreement is not None and ranking.shared[factors].any():
        columns["agreement"] = [_span(row) for row in training.agreement[factors]]
    if training.options["covariates"]:
        heading, shares = from_covariates(ranking.effects)
        columns[heading] = [_percent(share) for share in shares[factors]]
    return TextTable(title, pd.DataFrame(columns, ranking.names(factors)), views)


def _span(agreement: Array) -> str:
    """The lowest and the highest over a factor's views, or one number if they are the same."""
    known = agreement[np.isfinite(agreement)]
    if not len(known):
        return ""
    lowest = f"{known.min():.2f}"
    highest = f"{known.max():.2f}"
    if lowest == highest:
        return lowest
    # Beside a minus sign, a dash would be misread.
    return f"{lowest} to {highest}" if known.min() < 0 else f"{lowest}-{highest}"


def _counted(title: str, model: Model, training: Training, factors: Array) -> TextTable:
    """For each view, how many of some factors touch it, and how much they explain."""
    counts = np.array([np.isin(own, factors).sum() for own in model.layout.of_view])
    together = training.factor_shares[:, factors].sum(axis=1)
    columns = {"factors": map(str, counts), "together": map(_percent, together)}
    return TextTable(title, pd.DataFrame(columns, list(model.views))[counts > 0])


def headline(model: Model, training: Training) -> str:
    lines = ["<mvfa.SIFAResult>"]
    for name, text in facts(model, training).items():
        lines += wrapped(text, start=f"  {name + ':':<16}")
    return "\n".join(lines)


def summary(model: Model, training: Training, selection: RankSelection | None) -> Summary:
    sections = [headline(model, training)]
    if selection is not None:
        sections.append("\n".join(["Ranks", *wrapped(selection.reason)]))
    sections += ["\n".join(table_lines(table)) for table in tables(model, training)]
    return Summary("\n\n".join(sections))
