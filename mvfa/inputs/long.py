"""Long tables, which have a row for each sample and feature."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.inputs.covariates import annotation
from mvfa.inputs.formats import names
from mvfa.inputs.read_options import FileOptions, matching
from mvfa.inputs.table_checks import check_numbers
from mvfa.inputs.text.grid import Grid
from mvfa.inputs.view import TableView, blank_codes

_EXAMPLE = "long={'sample': 'A', 'feature': 'B', 'value': 'C'}"
# 17 GB of numbers; a long table that spreads so far has the wrong columns for its labels.
_MOST_CELLS = 2**31


def long_roles(grid: Grid, options: FileOptions) -> dict[str, int] | None:
    """The columns of the sample, the feature, the value and perhaps the view; None if wide."""
    given = options.long or {}
    if lacking := [name for name in given.values() if name not in grid.header]:
        if len(lacking) == len(given) and not options.long_is_own:
            return long_roles(grid, FileOptions())  # They are another view's columns.
        raise ValueError(
            f"{grid.path} has no column {listing(lacking)} for long=; it has "
            f"{listing(grid.header, 30)}."
        )
    roles = {role: grid.header.index(name) for role, name in given.items()}
    # Headings that are known for a role, or failing those, any that speak of it.
    bare = [names.bare(name) for name in grid.header[:200]]
    loose = {"sample": names.names_samples, "feature": names.names_features}
    dropped = matching(grid.header, options.drop_columns)
    for role, headings in names.LONG.items():
        if role in roles:
            continue
        found = [bare.index(name) for name in headings if name in bare]
        found += [j for j, x in enumerate(bare) if role in loose and loose[role](x)]
        free = [j for j in found if j not in roles.values() and not dropped[j]]
        suited = (j for j in free if _suits(grid, j, role) and not _is_covariate(grid, j, roles))
        if (j := next(suited, None)) is not None:
            roles[role] = j
    numeric = [j for j in range(len(bare)) if np.isfinite(grid.values[:200, j]).any()]
    numeric = [j for j in numeric if j not in roles.values() and bare[j]]
    if "value" not in roles and len(numeric) == 1:
        roles["value"] = numeric[0]
    rest = [j for j in range(len(bare)) if j not in roles.values() and bare[j]]
    if len(rest) == 1 and len(lone := {"sample", "feature"} - set(roles)) == 1:
        roles |= dict.fromkeys(lone, rest[0]) if _suits(grid, rest[0], "sample") else {}
    if {"sample", "feature", "value"} <= set(roles) and (given or _is_crossed(grid, roles)):
        return roles
    if not given and (guess := _unnamed_roles(grid)):
        said = {role: grid.header[j] for role, j in guess.items()}
        warn(
            f"{grid.path} was read as a long table, with {said['sample']!r} as the samples. Give "
            f"long={said} to say so, or swap the names if the samples are in the other column."
        )
        return guess
    if given:
        raise ValueError(f"{grid.path}: name the sample, feature and value, as in {_EXAMPLE}.")
    return None


def _unnamed_roles(grid: Grid) -> dict[str, int] | None:
    """Two columns of labels that cross, and one of numbers, as R's melt writes them."""
    columns = [j for j, name in enumerate(grid.header) if j or not names.names_row_numbers(name)]
    if len(columns) != 3 or not np.isinf(grid.values[:, columns[:2]]).all():
        return None
    first, second = (len(pd.unique(grid.column(j))) for j in columns[:2])
    crossed = max(first, second) < len(grid.values) <= first * second
    roles = dict(zip(("sample", "feature", "value"), columns, strict=True))
    return roles if crossed and _suits(grid, roles["value"], "value") else None


def _suits(grid: Grid, j: int, role: str) -> bool:
    """Values are numbers, and labels are repeated words or identifiers."""
    if role == "value":
        return bool(np.isfinite(grid.values[:, j]).any())
    heading = grid.header[j]
    named = names.names_labels(heading) or names.bare(heading) in names.LONG[role][:1]
    if not (named or np.isinf(grid.values[:, j]).any()):
        return False
    return len(pd.unique(grid.column(j))) < len(grid.values)


def _is_covariate(grid: Grid, j: int, roles: dict[str, int]) -> bool:
    """Whether a column describes the samples, as a soil's Layer does, whatever its heading.

    Views of different samples would look so too, but have features of their own.
    """
    if "sample" not in roles:
        return False
    cells = grid.column(j) if np.isinf(grid.values[:, j]).any() else grid.values[:, j]
    codes = pd.factorize(cells)[0]

    def depends_on(role: str) -> bool:
        return _is_constant_within(codes, pd.factorize(grid.column(roles[role]))[0])

    if not np.ptp(codes) or not depends_on("sample"):
        return False
    return "feature" not in roles or not depends_on("feature")


def _is_constant_within(codes: Array, owners: Array) -> bool:
    """Whether a column is the same wherever its owner is."""
    first = np.unique(owners, return_index=True)[1]
    return np.array_equal(codes[first][owners], codes)


def _is_crossed(grid: Grid, roles: dict[str, int]) -> bool:
    """Whether it takes both labels to tell the rows apart, as it does not in a wide table."""
    first = grid.column(0)
    has_own_labels = len(pd.unique(first)) == len(first) and np.isinf(grid.values[:, 0]).any()
    return not (has_own_labels and names.bare(grid.header[roles["value"]]) != "value")


def long_views(grid: Grid, roles: dict[str, int], options: FileOptions) -> dict[str, TableView]:
    """The views by the names that the table gives them; a single one has the empty name."""
    labels = {role: grid.labels(j) for role, j in roles.items() if role != "value"}
    keep = np.ones(len(grid.values), bool)
    for texts in labels.values() if options.drop_rows else ():
        codes, distinct = pd.factorize(texts)
        keep &= ~matching(distinct, options.drop_rows)[codes]
    if not keep.any():
        raise ValueError(f"{grid.path}: drop_rows= leaves no values.")
    for role, texts in labels.items():
        if (empty := keep & (texts == "")).any():
            problem = f"the {role} is empty. Drop such rows with drop_rows=''."
            grid.refuse(int(empty.argmax()), roles[role], problem)
    dropped = matching(grid.header, options.drop_columns)
    others = [j for j, x in enumerate(grid.header) if x and not dropped[j]]
    others = [j for j in others if j not in roles.values()]
    kinds = labels.get("view", np.full(len(keep), "", object))
    return {
        name: _view(grid, roles, labels, np.flatnonzero(keep & (kinds == name)), others, options)
        for name in pd.unique(kinds[keep])
    }


def _view(
    grid: Grid,
    roles: dict[str, int],
    labels: dict[str, Array],
    rows: Array,
    others: Collection[int],
    options: FileOptions,
) -> TableView:
    found = grid.values[rows, roles["value"]].astype(float)
    check_numbers(grid, found[:, None], rows, [roles["value"]])
    for message in blank_codes(found, options.missing, grid.path, grid.mark):
        warn(message)
    (i, samples), (j, features) = (pd.factorize(labels[x][rows]) for x in ("sample", "feature"))
    if len(samples) * len(features) > _MOST_CELLS:
        raise ValueError(
            f"{grid.path} would make a view of {len(samples):,} samples by {len(features):,} "
            f"features, which is more than {_MOST_CELLS:,} cells. Check the columns with long=."
        )
    cells = pd.Series(found, i * len(features) + j).dropna()
    if not cells.index.is_unique:
        cells = _settled(grid, cells, roles, rows[~np.isnan(found)], options.duplicates)
    values = np.full((len(samples), len(features)), np.nan)
    values.flat[cells.index.to_numpy()] = cells.to_numpy()
    view = TableView(
        grid.path, values, pd.Index(samples, dtype=object), pd.Index(features, dtype=object)
    )
    view.samples_dropped_by = "drop_rows"
    view.written = list(samples)
    said = ", ".join(f"the {role} in {grid.header[j]!r}" for role, j in roles.items())
    view.report.append(f"A long table, with {said}.")
    left = []
    for column in others:
        numeric = not np.isinf(grid.values[:, column]).any()
        cells = grid.values[rows, column] if numeric else grid.column(column)[rows]
        codes = pd.factorize(cells)[0]
        for own, notes in ((j, view.feature_notes), (i, view.sample_notes)):
            if _is_constant_within(codes, own):
                first = np.unique(own, return_index=True)[1]
                note = cells[first] if numeric else annotation(cells[first], grid.mark, ())
                notes[grid.header[column]] = note
                break
        else:
            left.append(grid.header[column])
    view.report += view.annotations() + [f"Columns left out: {listing(left)}."] * bool(left)
    return view


def _settled(
    grid: Grid, cells: pd.Series, roles: dict[str, int], rows: Array, rule: str | None
) -> pd.Series:
    """One value for each cell. DIA-NN repeats a protein's value for each of its precursors."""
    groups = cells.groupby(level=0)
    if rule in ("first", "sum", "mean"):
        return groups.agg(rule)
    differs = cells.to_numpy() != groups.transform("first").to_numpy()
    if differs.any():
        row = rows[differs.argmax()]
        sample, feature = (grid.cell(row, roles[role]) for role in ("sample", "feature"))
        grid.refuse(
            row,
            roles["value"],
            f"a second, different value for the sample {sample!r} and the feature {feature!r}. "
            "Settle such pairs with duplicates= (first, sum or mean), drop the sample with "
            f"drop_rows=, or name other columns, as in {_EXAMPLE}.",
        )
    return groups.first()
