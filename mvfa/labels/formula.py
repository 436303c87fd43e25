"""The grammar of formulas. A formula is only ever matched against it, and never evaluated.

formula = "~" sum
sum     = product {"+" product}
product = crossed {"*" crossed}
crossed = atom {":" atom}
atom    = name | "1" | "(" sum ")" | "(" "1" "|" name ")"
        | "s(" name ["," name] ["," "by=" name] ["," "k=" integer] ")"
"""

import difflib
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from mvfa._messages import listing
from mvfa.core.regression.terms import TermKind

MOST_CHARACTERS = 20_000
MOST_TERMS = 1000
"""Ten names joined by ``*`` already make more, and each further one doubles them."""
MOST_DEPTH = 20
"""Of parentheses within parentheses."""
LANDMARK_RANGE = 3, 2000
"""Of ``k=``. Two points only give a line, and the cost grows as the cube."""
_SHOWN = 40  # Characters on each side of a mistake.
_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(rf"(?P<name>{_NAME})|`(?P<quoted>[^`]+)`|(?P<number>[0-9]+(?![\w.]))|\w+|\S")
_ADVICE = {
    "-": "Terms cannot be removed; leave them out. A name with a hyphen needs backticks.",
    "^": "For a curve write s(name), and for interactions a * b.",
    "/": "For b within a, write a + a:b.",
    "|": "A random effect is written (1 | subject), and a curve for each s(time, by=subject).",
    "`": "A backtick must be closed by another, with a name between them.",
    "~": "A formula has one ~, at its start.",
}


class FormulaError(ValueError):
    """A mistake in a formula."""

    pointer = ""
    """The last two lines of the message, which show the place."""


class Token(NamedTuple):
    kind: str
    """``name``, ``number`` or ``end``; or else the text itself."""
    text: str
    start: int
    stop: int


@dataclass(frozen=True)
class TermRequest:
    """One term as the formula asks for it. The last variable of a deviation is its ``by=``."""

    name: str
    kind: TermKind
    variables: tuple[str, ...]
    n_landmarks: int | None = None

    @property
    def identity(self) -> tuple[TermKind, frozenset[str], tuple[str, ...]]:
        """It is the same for a:b and b:a."""
        by = self.variables[-1:] if self.kind == "deviation" else ()
        return self.kind, frozenset(self.variables), by


@dataclass(frozen=True)
class Formula:
    text: str
    """Empty if it stands for a list of covariates."""
    terms: tuple[TermRequest, ...]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.variables))

    @property
    def grouping(self) -> list[str]:
        """The variables of the random effects."""
        return [term.variables[0] for term in self.terms if term.kind == "random"]

    @property
    def flexible(self) -> list[str]:
        """The names of the smooth and the random terms."""
        return [term.name for term in self.terms if term.kind != "parametric"]

    @property
    def only_main_effects(self) -> bool:
        """Whether it says no more than a list of its variables."""
        return not self.flexible and all(len(term.variables) == 1 for term in self.terms)

    def mistake(self, variable: str, message: str) -> ValueError:
        """An error that points at the last mention of a variable."""
        mentions = [x for x in _tokens(self.text) if x.kind == "name" and x.text == variable]
        return _mistake(self.text, mentions[-1], message) if mentions else ValueError(message)

    def check_names(self, known: Collection[str]) -> None:
        """Refuse a variable that is not among the ``known``, and suggest the nearest that is."""
        by_lower_case = {name.lower(): name for name in known}
        for name in self.variables:
            if name in known:
                continue
            nearest = difflib.get_close_matches(name.lower(), by_lower_case, 1)
            advice = f"Choose from {listing(known, 30)}."
            if nearest:
                advice = f"Did you mean {_quoted(by_lower_case[nearest[0]])!r}?"
            raise self.mistake(name, f"Unknown covariate {name!r}. {advice}")


def is_formula(covariates: object, names: Collection[object] = ()) -> bool:
    """Whether it is text with a ``~``, and not one of the ``names`` that the data have."""
    return isinstance(covariates, str) and "~" in covariates and covariates not in names


def parse(text: str) -> Formula:
    """The terms come in the order of their kinds, and within a kind as they were written."""
    if len(text) > MOST_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and may have {MOST_CHARACTERS:,}. Give "
            "many covariates as one 2-D variable."
        )
    order = {"parametric": 0, "smooth": 1, "deviation": 1, "random": 2}
    terms = sorted(_Parser(text).formula(), key=lambda term: order[term.kind])
    formula = Formula(text, tuple(terms))
    for name in formula.grouping:
        if any(name in term.variables for term in terms if term.kind in ("parametric", "smooth")):
            message = f"{name!r} has a random effect, so elsewhere it can only follow by=."
            raise formula.mistake(name, message)
    if len({term.name for term in terms}) < len(terms):
        raise FormulaError("A covariate is named like another term of the formula; rename it.")
    return formula


def _quoted(name: str) -> str:
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


def _tokens(text: str) -> Iterator[Token]:
    for match in _TOKEN.finditer(text):
        kind = "name" if match["quoted"] else match.lastgroup or match[0]
        yield Token(kind, match["quoted"] or match[0], *match.span())
    yield Token("end", "", len(text), len(text) + 1)


def _mistake(text: str, token: Token, message: str) -> FormulaError:
    first = max(token.start - _SHOWN, 0)
    width = min(token.stop - token.start, _SHOWN)
    shown = text[first : token.start + width + _SHOWN]
    shown = "".join(letter if letter.isprintable() else " " for letter in shown)
    pointer = f"\n    {shown}\n    {' ' * (token.start - first)}{'^' * width}"
    error = FormulaError(f"In the formula, at character {token.start + 1}: {message}{pointer}")
    error.pointer = pointer
    return error


def _parametric(variables: tuple[str, ...]) -> TermRequest:
    variables = tuple(dict.fromkeys(variables))
    name = variables[0] if len(variables) == 1 else ":".join(map(_quoted, variables))
    return TermRequest(name, "parametric", variables)


class _Parser:
    """Recursive descent. Each method reads one rule of the grammar, and returns its terms."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_tokens(text))
        self.position = 0

    def _ahead(self, steps: int = 0) -> Token:
        return self.tokens[min(self.position + steps, len(self.tokens) - 1)]

    def _accept(self, kind: str) -> bool:
        found = self._ahead().kind == kind
        self.position += found
        return found

    def _expect(self, kind: str, wanted: str) -> Token:
        token = self._ahead()
        if self._accept(kind):
            return token
        found = "the formula ends" if token.kind == "end" else f"found {token.text[:_SHOWN]!r}"
        advice = _ADVICE.get(token.kind, "")
        if token.kind != "end" and not advice and self._ahead(-1).kind == "name":
            advice = "A name with spaces or signs needs backticks, as in `body mass`."
        raise _mistake(self.text, token, f"Expected {wanted}, but {found}. {advice}".strip())

    def formula(self) -> list[TermRequest]:
        if not self._accept("~"):
            message = "A formula starts with ~. It has no left side, as the factors stand there."
            raise _mistake(self.text, self._ahead(), message)
        terms = self._sum(0)
        self._expect("end", "+, * or :")
        return terms

    def _distinct(self, terms: list[TermRequest], at: Token) -> list[TermRequest]:
        """Each term once. A smooth that is asked for twice gets the larger ``k``."""
        found: dict[object, TermRequest] = {}
        for term in terms:
            earlier = found.setdefault(term.identity, term)
            if (term.n_landmarks or 0) > (earlier.n_landmarks or 0):
                found[term.identity] = replace(earlier, n_landmarks=term.n_landmarks)
        self._check_count(len(found), at)
        return list(found.values())

    def _check_count(self, n_terms: int, at: Token) -> None:
        if n_terms > MOST_TERMS:
            raise _mistake(self.text, at, f"This makes more than {MOST_TERMS:,} terms.")

    def _sum(self, depth: int) -> list[TermRequest]:
        terms = self._product(depth)
        while self._accept("+"):
            sign = self._ahead(-1)
            terms = self._distinct(terms + self._product(depth), sign)
        return terms

    def _product(self, depth: int) -> list[TermRequest]:
        terms = self._crossed(depth)
        while self._accept("*"):
            sign = self._ahead(-1)
            right = self._crossed(depth)
            terms = self._distinct(terms + right + self._interactions(terms, right, sign), sign)
        return terms

    def _crossed(self, depth: int) -> list[TermRequest]:
        terms = self._atom(depth)
        while self._accept(":"):
            sign = self._ahead(-1)
            terms = self._distinct(self._interactions(terms, self._atom(depth), sign), sign)
        return terms

    def _interactions(
        self, left: list[TermRequest], right: list[TermRequest], sign: Token
    ) -> list[TermRequest]:
        if not left or not right or any(term.kind != "parametric" for term in left + right):
            message = (
                f"Only names can be joined by {sign.text}. For a curve in each group, write "
                "s(time, by=group)."
            )
            raise _mistake(self.text, sign, message)
        self._check_count(len(left) * len(right), sign)
        return [_parametric(one.variables + other.variables) for one in left for other in right]

    def _atom(self, depth: int) -> list[TermRequest]:
        token = self._ahead()
        if token.kind == "number" and token.text == "1":  # The intercept, which is always there.
            self.position += 1
            return []
        if self._accept("("):
            if depth >= MOST_DEPTH:
                raise _mistake(self.text, token, f"Parentheses may be {MOST_DEPTH} deep.")
            random = self._ahead().text == "1" and self._ahead(1).kind == "|"
            terms = self._random() if random else self._sum(depth + 1)
            self._expect(")", "a closing parenthesis")
            return terms
        self._expect("name", "a name, s(...) or (1 | name)")
        if not self._accept("("):
            return [_parametric((token.text,))]
        if token.text != "s":
            message = (
                f"The only function is s(), and not {token.text[:_SHOWN]}(). To transform a "
                "covariate, add the result to the Dataset under a name of its own."
            )
            raise _mistake(self.text, token, message)
        return self._smooth()

    def _random(self) -> list[TermRequest]:
        self.position += 2
        name = self._expect("name", "the name of the groups").text
        if self._ahead().kind in (":", "/", "+", "*"):
            message = (
                "A random effect takes one name. For nested groups, give the inner ones labels "
                "that are never repeated, and write (1 | outer) + (1 | inner)."
            )
            raise _mistake(self.text, self._ahead(), message)
        return [TermRequest(f"(1 | {_quoted(name)})", "random", (name,))]

    def _smooth(self) -> list[TermRequest]:
        variables = [self._expect("name", "the name of a covariate").text]
        options: dict[str, Token] = {}
        while self._accept(","):
            token = self._expect("name", "a name, by= or k=")
            if self._accept("="):
                if token.text not in ("by", "k") or token.text in options:
                    raise _mistake(self.text, token, "s() takes by= and k=, each once.")
                kind = "name" if token.text == "by" else "number"
                options[token.text] = self._expect(kind, f"a {kind} after {token.text}=")
            elif len(variables) == 2 or token.text in variables:
                raise _mistake(self.text, token, "s() takes one covariate, or two different ones.")
            else:
                variables.append(token.text)
        self._expect(")", "a comma or a closing parenthesis")
        k = self._n_landmarks(options["k"]) if "k" in options else None
        inside = ", ".join(map(_quoted, variables))
        common = TermRequest(f"s({inside})", "smooth", tuple(variables), k)
        if "by" not in options:
            return [common]
        by = options["by"].text
        if by in variables:
            raise _mistake(self.text, options["by"], "by= needs another covariate.")
        name = f"s({inside}, by={_quoted(by)})"
        return [common, TermRequest(name, "deviation", (*variables, by), k)]

    def _n_landmarks(self, token: Token) -> int:
        least, most = LANDMARK_RANGE
        if len(token.text) > len(str(most)) or not least <= int(token.text) <= most:
            raise _mistake(self.text, token, f"k must be from {least} to {most:,}.")
        return int(token.text)
