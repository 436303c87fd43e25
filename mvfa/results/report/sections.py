"""The parts of a report that are about the whole fit."""

import numpy as np
import pandas as pd

from mvfa.plot.labels import counted
from mvfa.results.display.summary import tables
from mvfa.results.report.findings import Findings
from mvfa.results.report.markup import Markup, joined, p_value, percent, picture, table, tag


def data(findings: Findings) -> Markup:
    fit = findings.fit
    views = fit._model.views
    columns = {
        "view": list(views),
        "features": [f"{len(view.mean):,}" for view in views.values()],
        "kind": [view.likelihood for view in views.values()],
    }
    if (noise := fit._training.sample_noise) is not None:
        columns["samples"] = [f"{count:,}" for count in np.isfinite(noise).sum(axis=0)]
    covariates = ", ".join(fit.options["covariates"])
    words = (
        f"The study has {counted(len(fit.factors), 'sample')} in {counted(len(views), 'view')}. A "
        "view is one table of measurements, and a factor is a pattern across the samples that "
        "many features follow. "
    )
    words += (
        f"The covariates of the fit are {covariates}."
        if covariates
        else "The fit has no covariates."
    )
    if formula := fit.options.get("formula"):
        words += f" They enter by the formula {formula}."
    if groups := fit.options.get("groups"):
        words += f" Samples with the same {groups} are taken as belonging together."
    parts = [tag("p", words), table(pd.DataFrame(columns), len(views))]
    if findings.ds is not None and (fit._details.coverage(findings.ds) < 1).any():
        parts.append(picture(fit.plot.coverage(findings.ds), "Which samples have which views."))
    return joined(*parts)


def doubts(findings: Findings, notes: list[str]) -> Markup:
    fit = findings.fit
    messages = [*fit._training.warnings, *notes]
    if not fit.converged:
        messages.append("The fit did not converge, so all of its figures may still move.")
    parts = [tag("p", message, class_="warning") for message in dict.fromkeys(messages)]
    if fit._training.sample_noise is None:
        parts.append(tag("p", "This fit comes from an older archive, which kept no warnings."))
    elif not messages:
        parts.append(tag("p", "The fit gave no warning."))

    if (found := findings.doubts) is None:
        parts.append(tag("p", "The samples were not tested, since that needs the data."))
    elif found.empty:
        parts.append(tag("p", "No sample is doubtful."))
    else:
        words = (
            f"Check {counted(found['sample'].nunique(), 'sample')}. The factors fit a noisy view "
            "far worse than usual. An extreme one lies alone far out on a factor. A mismatched one "
            "disagrees with the sample's other views, and suits another sample better."
        )
        shown = found.assign(p_adjusted=found["p_adjusted"].map(p_value))
        shown["matches"] = ["" if match is None else match for match in found["matches"]]
        parts += [tag("p", words), table(shown.rename(columns={"p_adjusted": "adjusted p"}))]
    if fit._training.sample_noise is not None and len(gross := fit.gross_entries):
        words = f"Values that lay far outside their features, and were set aside: {len(gross):,}."
        numbers = {name: gross[name].map("{:.4g}".format) for name in ("value", "expected")}
        parts += [tag("p", words), table(gross.assign(**numbers), 10)]
    return joined(*parts)


def sharing(findings: Findings) -> Markup:
    fit = findings.fit
    words = "Each bar divides the variation of one view."
    if len(fit.loadings) > 1:
        words += (
            " Joint factors act in all views, partial ones in some, and individual ones in one."
        )
    parts = [picture(fit.plot.variance(), words)]
    if (again := findings.reproducibility) is None:
        parts.append(tag("p", "Whether these findings come again in subsamples was not tested."))
    elif len(fit.loadings) > 1:
        ends = zip(again["lower"].values, again["upper"].values, strict=True)
        columns = {
            "view": again["view"].values,
            "shared": map(percent, again["shared"].values),
            "95% interval": [f"{lower:.0%} to {upper:.0%}" for lower, upper in ends],
        }
        words = "The intervals come from fitting everything again on subsamples."
        parts += [tag("p", words), table(pd.DataFrame(columns), len(fit.loadings))]
    if findings.effects is not None:
        words = "How much of each block of factors the covariates drive."
        parts.append(picture(fit.plot.covariate_effects(test=findings.test), words))
    return joined(*parts)


def overview(findings: Findings) -> Markup:
    fit = findings.fit
    if not findings.factors:
        return tag("p", "No factor stands out from the noise.")
    listed = pd.concat([x.cells for x in tables(fit._model, fit._training) if "std" in x.cells])
    listed = listed.loc[findings.factors].drop(columns="std").fillna("")
    words = (
        f"The fit has {counted(fit.factors.shape[1], 'factor')}, and "
        f"{len(fit.leading) or 'none'} of them lead. "
        "The table gives the share of each view that a factor explains."
    )
    if "agreement" in listed:
        words += " Agreement is how well one view's estimate of it correlates with the others'."
    if (again := findings.reproducibility) is not None:
        recurrence = again["recurrence"].to_series().reindex(findings.factors)
        listed["recurrence"] = recurrence.map("{:.2f}".format)
        words += (
            " Recurrence is its usual correlation with its best match in a subsample: above 0.9 a"
            " factor is sound, and below 0.8 it should not be interpreted by itself."
        )
    links = [tag("a", name, href=f"#factor{k}") for k, name in enumerate(findings.factors)]
    listed.insert(0, "factor", pd.Series(links, listed.index, object))
    parts = [tag("p", words), table(listed, len(listed))]
    if (found := findings.associations) is not None and found["p_value"].size:
        words = "Which variables each factor follows, with the sign of each significant effect."
        parts.append(picture(fit.plot.associations(found), words))
    for sets in findings.enrichments:
        if sets["p_value"].size:
            words = f"Sets of features that carry the factors. {sets.attrs.get('matched', '')}"
            parts.append(picture(fit.plot.enrichment(sets), words))
    return joined(*parts)
