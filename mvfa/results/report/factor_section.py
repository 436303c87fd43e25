"""The part of a report about one factor: its features, its covariates and its associations."""

import pandas as pd
import xarray as xr

from mvfa.plot.shares import LEVEL
from mvfa.results.report.findings import Findings
from mvfa.results.report.markup import Markup, joined, p_value, percent, picture, table, tag

N_FEATURES = 8
MOST_VIEWS = 4
MOST_ROWS = 8
"""Of each table. A collaborator reads the first few, and the exported tables have them all."""


def factor_section(findings: Findings, number: int) -> Markup:
    fit = findings.fit
    name = findings.factors[number]
    shares = fit.variance_explained(by="factor").sel(factor=name).to_series()
    views = [view for view, x in fit.loadings.items() if name in x["factor"]]
    shares = shares[views].sort_values(ascending=False)
    words = (
        "It explains " + ", ".join(f"{percent(x)} of {view}" for view, x in shares.items()) + "."
    )
    if (again := findings.reproducibility) is not None:
        words += f" Its recurrence in subsamples is {again['recurrence'].sel(factor=name):.2f}."
    largest = list(shares.index[:MOST_VIEWS])
    top = fit.plot.top_features(name, largest, n=N_FEATURES, label=findings.label)
    top.suptitle("")
    features = fit.top_features(name, N_FEATURES, label=findings.label)
    names = features["feature"] if findings.label is None else features.iloc[:, -1]
    return joined(
        tag("h3", name, id=f"factor{number}"),
        tag("p", words),
        picture(top, f"Its top features, led by {', '.join(map(str, names))}."),
        _covariates(findings, name),
        _associations(findings.associations, name),
        *(_sets(table, name) for table in findings.enrichments),
        "\n",
    )


def _covariates(findings: Findings, name: str) -> Markup:
    if (effects := findings.effects) is None:
        return joined()
    own = effects.sel(factor=name).isel(term=slice(-1))
    shares = own["adjusted_share"].fillna(own["share"]).to_series().sort_values(ascending=False)
    rows = pd.DataFrame({"covariate": shares.index, "share of the factor": shares.map(percent)})
    if findings.test is not None:
        p_values = findings.test.by_factor["p_adjusted"].reindex(factor=[name], term=shares.index)
        rows["adjusted p"] = [*map(p_value, p_values.values.ravel())]
    return joined(tag("h4", "Covariates"), table(rows, MOST_ROWS))


def _significant(found: xr.Dataset, name: str) -> pd.DataFrame:
    rows = found.sel(factor=name).to_dataframe().sort_values("p_value", kind="stable")
    return rows[rows["p_adjusted"] <= LEVEL]


def _associations(found: xr.Dataset | None, name: str) -> Markup:
    if found is None or name not in found["factor"] or found["was_covariate"].all():
        return joined()
    heading = tag("h4", "Associations")
    rows = _significant(found, name)
    rows = rows[~rows["was_covariate"]]  # The factor leans towards those.
    if rows.empty:
        other = "other " if found["was_covariate"].any() else ""
        return joined(heading, tag("p", f"No {other}variable has an adjusted p below {LEVEL}."))
    columns = {
        "variable": rows.index,
        "kind": rows["kind"],
        "effect": rows["effect"].map("{:.2f}".format),
        "R\u00b2": rows["r_squared"].map("{:.2f}".format),
        "adjusted p": rows["p_adjusted"].map(p_value),
        "samples": rows["n"].map("{:,}".format),
    }
    return joined(heading, table(pd.DataFrame(columns), MOST_ROWS))


def _sets(found: xr.Dataset, name: str) -> Markup:
    if name not in found["factor"]:
        return joined()
    heading = tag("h4", f"Sets of features in {found.attrs.get('view', 'a view')}")
    if (rows := _significant(found, name)).empty:
        return joined(heading, tag("p", f"No set has an adjusted p below {LEVEL}."))
    columns = {
        "set": rows.index,
        "size": rows["size"],
        "score": rows["score"].map("{:+.1f}".format),
        "adjusted p": rows["p_adjusted"].map(p_value),
        "drivers": rows["drivers"],
    }
    return joined(heading, table(pd.DataFrame(columns), MOST_ROWS))
