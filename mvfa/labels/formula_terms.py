"""From a formula and the coding of its variables to its terms, with the checks that need both."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mvfa._messages import listing, warn
from mvfa._typing import Array
from mvfa.core.regression import term_parts
from mvfa.core.regression.terms import Part, RandomTerm, Term, Terms
from mvfa.engines.passes.resources import check_memory
from mvfa.labels.coding import Coding, Table, Variable
from mvfa.labels.formula import Formula, TermRequest

MOST_COLUMNS = 5000
"""Of a term that is held as dense columns. Its decomposition costs their cube."""
MOST_OTHER_COLUMNS = 1000
"""Of all terms but the widest, beside a smooth or a random one. Each step inverts a matrix of that
size for each factor."""
LEAST_PLACES = 3
"""A curve through fewer distinct values is a line."""
UNEQUAL_EXTENTS = 30.0
"""A section of tissue is seldom so much longer than wide, and two kinds of quantity often are."""
_COLUMN_BYTES = 32  # For each entry: the columns, their centred copy, and a fold's.


def check_variables(formula: Formula, coding: Coding, design: Array) -> None:
    """Refuse a variable that does not suit its term. The ``design`` has NaN in its gaps."""
    for variable in coding.variables:
        if not variable.labels:
            message = f"{variable.label!r} has only one level, so leave it out."
            raise formula.mistake(variable.term, message)
    for term in formula.terms:
        if term.kind == "parametric":
            continue
        for name in term.variables:
            if len(coding.named(name)) != 1:
                message = f"{name!r} has several columns, and {term.name} needs one."
                raise formula.mistake(name, message)
        if term.kind == "smooth":
            _check_smooth(formula, term, coding, design)
            continue
        name = term.variables[-1]
        values = design[:, coding.columns_of(name)]
        values = values[np.isfinite(values).all(axis=1)]
        if not np.any(values != values[0]):
            raise formula.mistake(name, f"{name!r} is constant, so leave it out.")
        if term.kind == "random" and len(np.unique(values)) == len(values):
            message = (
                f"No two samples have the same {name!r}, so its effect cannot be told from a "
                "factor's random part. Leave it out."
            )
            raise formula.mistake(name, message)


def warn_of_coded_groups(formula: Formula, coding: Coding, table: Table) -> None:
    """Whole numbers after ``by=`` are more often the codes of groups than a dose."""
    for name in {term.variables[-1] for term in formula.terms if term.kind == "deviation"}:
        values = np.asarray(table[name])
        numeric = coding.named(name)[0].kind == "numeric"
        if numeric and values.dtype.kind in "iu" and len(np.unique(values)) > 2:
            warn(
                f"by={name} holds whole numbers, so the curve changes in proportion to them. For "
                "a curve in each group, convert them to text. If they are amounts, convert them "
                "to floats."
            )


def _check_smooth(formula: Formula, term: TermRequest, coding: Coding, design: Array) -> None:
    extents = []
    for name in term.variables:
        if coding.named(name)[0].levels:
            message = (
                f"s() needs numbers or dates, and {name!r} is a category. For a curve in each of "
                "its levels, give it as by=."
            )
            raise formula.mistake(name, message)
        values = design[:, coding.columns_of(name)]
        distinct = np.unique(values[np.isfinite(values)])
        if len(distinct) < LEAST_PLACES:
            message = f"s() needs {LEAST_PLACES} distinct values of {name!r}. Give it without s()."
            raise formula.mistake(name, message)
        extents.append(np.ptp(distinct))
    if max(extents) > UNEQUAL_EXTENTS * min(extents):
        warn(
            f"{term.name} measures distance in the same units along both covariates, but one "
            f"spans {max(extents) / min(extents):,.0f} times as much as the other. If they are no "
            "coordinates of a place, rescale them."
        )


def build_terms(formula: Formula, coding: Coding, design: Array) -> Terms:
    """Fix the centres and the landmarks of all terms on a design without gaps."""
    builder = _Builder(formula, coding, design)
    parametric = [builder.parametric(x) for x in formula.terms if x.kind == "parametric"]
    smooth = [builder.smooth(x) for x in formula.terms if x.kind in ("smooth", "deviation")]
    random = [builder.random(x) for x in formula.terms if x.kind == "random"]
    terms = Terms(tuple(parametric), tuple(smooth), tuple(random))
    *others, _ = sorted(terms.every, key=lambda term: term.width)
    n_others = sum(term.width for term in others)
    if terms.flexible and n_others > MOST_OTHER_COLUMNS:
        raise ValueError(
            f"Beside its widest term, a formula with smooth or random terms may have "
            f"{MOST_OTHER_COLUMNS:,} columns. This one has {n_others:,}, most of them in "
            f"{others[-1].name!r}. Leave that term out, merge its levels, or lower its k=."
        )
    n_dense = sum(term.width for term in parametric + smooth)
    needed = _COLUMN_BYTES * n_dense * len(design)
    check_memory(needed, f"The terms {listing(terms.names)}", "Lower k=, or use fewer terms.")
    return terms


def parametric_coding(terms: Terms, coding: Coding) -> Coding:
    """The parametric columns as if they were covariates: each product is one more number."""
    variables: list[Variable] = []
    for term in terms.parametric:
        if term.name in coding.terms:
            variables += coding.named(term.name)
        else:
            variables += [Variable(term.name, label, "product") for label in term.labels]
    return Coding(tuple(variables))


def parametric_gaps(terms: Terms, unknown: Array | None) -> Array | None:
    """``(sample, parametric column)``: a product is unknown where any of its covariates is."""
    if unknown is None:
        return None
    marks = [unknown[:, :0]]
    for term in terms.parametric:
        gaps = unknown[:, term.columns]
        if len(term.parts) > 1:
            gaps = np.repeat(gaps.any(axis=1, keepdims=True), term.width, axis=1)
        marks.append(gaps)
    return np.hstack(marks) if any(gaps.any() for gaps in marks) else None


class _Builder:
    def __init__(self, formula: Formula, coding: Coding, design: Array) -> None:
        self.formula = formula
        self.coding = coding
        self.design = design
        self.fields: dict[frozenset[str], Part] = {}
        """The common smooths so far, by their variables. Each comes before its deviations."""

    def _has_margin(self, variables: Sequence[str]) -> bool:
        """Whether the formula has a term of just these variables. A curve includes its line."""
        kinds = ("parametric", "smooth", "random") if len(variables) == 1 else ("parametric",)
        return any(
            term.kind in kinds and set(term.variables) == set(variables)
            for term in self.formula.terms
        )

    def _check_width(self, request: TermRequest, width: int) -> None:
        if width > MOST_COLUMNS:
            message = (
                f"{request.name} would take {width:,} columns, and a term may have "
                f"{MOST_COLUMNS:,}. Merge some levels; for subjects, use a random effect."
            )
            raise self.formula.mistake(request.variables[-1], message)

    def parametric(self, request: TermRequest) -> Term:
        """In a product, a variable enters as in R: by contrasts if the rest is a term by itself.

        The contrasts are centred, so that a main effect is the average over the other variables,
        and neither its share nor its test depends on which of their levels comes first.
        """
        names = request.variables
        self._check_width(request, math.prod(len(self.coding.columns_of(x)) for x in names))
        parts = []
        labels = []
        n_whole = 0  # Categories that enter with all their levels.
        for name in names:
            columns = self.coding.columns_of(name)
            variables = self.coding.named(name)
            own_labels = [label for variable in variables for label in variable.labels]
            rest = [other for other in names if other != name]
            if rest and self._has_margin(rest):
                parts.append(term_parts.as_given(columns, self.design[:, columns].mean(axis=0)))
            elif rest and len(variables) == 1 and variables[0].levels:
                parts.append(term_parts.with_baseline(columns))
                own_labels.insert(0, f"{variables[0].label}[{variables[0].levels[0]}]")
                n_whole += 1
            else:
                parts.append(term_parts.as_given(columns))
            labels.append(own_labels)
        self._check_width(request, math.prod(map(len, labels)))
        n_skipped = int(n_whole == len(names))
        products = tuple(":".join(each) for each in itertools.product(*labels))
        return Term(request.name, "parametric", tuple(parts), products[n_skipped:], n_skipped)

    def smooth(self, request: TermRequest) -> Term:
        if request.kind == "deviation":
            return self._deviation(request)
        columns = tuple(int(self.coding.columns_of(name)[0]) for name in request.variables)
        count = request.n_landmarks or term_parts.n_landmarks(len(columns), len(self.design))
        field = term_parts.smooth(self.design, columns, count)
        self.fields[frozenset(request.variables)] = field
        return Term(request.name, "smooth", (field,))

    def _deviation(self, request: TermRequest) -> Term:
        """It includes the levels' mean differences, unless another term has those."""
        *along, by = request.variables
        (variable,) = self.coding.named(by)
        columns = self.coding.columns_of(by)
        self._check_width(request, term_parts.FEWEST_DEVIATION_SHAPES * len(variable.levels))
        if variable.kind == "label":
            contrasts = term_parts.level_contrasts(
                self.design, int(columns[0]), len(variable.levels)
            )
        elif variable.kind == "categorical":
            contrasts = term_parts.category_contrasts(self.design, columns)
        else:
            contrasts = term_parts.standardised(self.design, int(columns[0]))
        shapes = term_parts.deviation_shapes(
            self.fields[frozenset(along)], len(contrasts.shift), not self._has_margin([by])
        )
        return Term(request.name, "deviation", (shapes, contrasts))

    def random(self, request: TermRequest) -> RandomTerm:
        (name,) = request.variables
        (variable,) = self.coding.named(name)
        return RandomTerm(request.name, int(self.coding.columns_of(name)[0]), len(variable.levels))
