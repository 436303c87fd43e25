"""The features that carry a factor."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mvfa._messages import check_choice, check_integer, listing
from mvfa.labels.frames import avoiding
from mvfa.results.findings.feature_names import check_label, feature_names
from mvfa.results.model import Model


def top_features(
    model: Model,
    factor: str,
    n: int,
    uncertainty: bool,
    views: str | Iterable[str] | None,
    label: str | None,
) -> pd.DataFrame:
    """See `SIFAResult.top_features`."""
    check_integer("n", n, 1)
    check_label(model, label)
    if factor not in (names := model.factor_names):
        raise ValueError(f"Unknown factor {factor!r}; choose from {listing(names, 30)}.")
    position = names.index(factor)
    of_view = dict(zip(model.views, model.layout.of_view, strict=True))
    touched = [name for name, own in of_view.items() if position in own]
    wanted = touched if views is None else [views] if isinstance(views, str) else list(views)
    for name in wanted:
        check_choice("view", name, list(model.views))
    if not {*wanted} & {*touched}:
        raise ValueError(f"The factor {factor!r} acts only in the views {listing(touched, 30)}.")

    rows: list[tuple[float, str, object, float, float, object]] = []
    for name in (name for name in touched if name in wanted):
        view = model.views[name]
        column = np.searchsorted(of_view[name], position)
        values = view.shown(view.loadings[:, [column]])[:, 0]
        sizes = np.abs(values) / (1.0 if view.unit is None else view.unit)
        top = np.argsort(-sizes, kind="stable")[: min(n, np.isfinite(values).sum())]
        rates = np.nan * top if view.false_sign_rate is None else view.false_sign_rate[top, column]
        features = view.features.at(top)
        symbols = feature_names(view.features, top, label)
        rows += zip(
            sizes[top], [name] * len(top), features, values[top], rates, symbols, strict=True
        )
    rows.sort(key=lambda row: -row[0])
    columns = ["view", "feature", "loading", "false_sign_rate"]
    heading = avoiding([label], columns).get(label, str(label))
    table = pd.DataFrame([row[1:] for row in rows[:n]], columns=[*columns, heading])
    return table.loc[:, [True, True, True, uncertainty, label is not None]]
