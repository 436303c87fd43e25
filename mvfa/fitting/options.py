"""The options that all analyses share, declared once; `SIFAAccessor.fit` explains them.

This module imports nothing heavy, since ``import mvfa`` needs it.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar, cast, get_args

import numpy as np

from mvfa._messages import check_choice, check_integer

Estimation = Literal["auto", "ml", "bayes"]
Conditions = Literal["general", "orthogonal"]
Strategy = Literal["auto", "compress", "stream"]
Method = TypeVar("Method", bound=Callable[..., Any])


@dataclass(frozen=True)
class Options:
    views: str | Iterable[str] | None = None
    estimation: Estimation = "auto"
    likelihood: Mapping[str, str] | None = None
    size_factors: Mapping[str, Any] | None = None
    groups: str | None = None
    max_rank: int | None = None
    conditions: Conditions = "general"
    covariate_model: Any = "linear"
    scale: Literal["view", "feature"] | None = None
    sample_dim: str = "sample"
    strategy: Strategy = "auto"
    n_starts: int = 4
    tol: float = 1e-6
    max_iter: int = 2000
    random_state: int | None = 0
    robust: bool = True

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options out of a front's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    def __post_init__(self) -> None:
        check_choice("estimation", self.estimation, get_args(Estimation))
        check_choice("conditions", self.conditions, get_args(Conditions))
        check_choice("scale", self.scale, [None, "view", "feature"])
        check_choice("strategy", self.strategy, get_args(Strategy))
        check_integer("n_starts", self.n_starts, 1)
        check_integer("max_iter", self.max_iter, 1)
        if not isinstance(self.robust, bool | np.bool_):
            raise TypeError(f"robust is True or False, not {self.robust!r}.")
        if not isinstance(self.groups, str | None):
            raise TypeError(
                f"groups is the name of a coordinate, not {type(self.groups).__name__}. Add the "
                "labels to the Dataset first, with assign_coords."
            )
        if self.max_rank is not None:
            check_integer("max_rank", self.max_rank, 1)
        if self.random_state is not None:
            check_integer("random_state", self.random_state, 0)
        if not isinstance(self.tol, int | float | np.floating) or not 0 <= self.tol < np.inf:
            raise ValueError(f"tol must be a number that is not negative, not {self.tol!r}.")
        for name, example in {"likelihood": "counts", "size_factors": "depth"}.items():
            if not isinstance(getattr(self, name), Mapping | None):
                raise TypeError(
                    f"{name} maps views' names to values, as in {{'rna': {example!r}}}."
                )


def takes_options(without: Iterable[str] = (), **defaults: Any) -> Callable[[Method], Method]:
    """Show and check a method's ``**options`` as the fields of `Options`, with other defaults."""

    def decorate(method: Method) -> Method:
        signature = inspect.signature(method)
        *declared, _ = signature.parameters.values()  # The last is **options.
        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [
            inspect.Parameter(f.name, keyword, default=defaults.get(f.name, f.default))
            for f in fields(Options)
            if f.name not in without
        ]
        signature = signature.replace(parameters=[*declared, *added])

        @functools.wraps(method)
        def checked(*arguments: Any, **named: Any) -> Any:
            try:
                signature.bind(*arguments, **named)
            except TypeError as error:
                raise TypeError(f"{method.__name__}() {error}") from None
            return method(*arguments, **(defaults | named))

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return cast(Method, checked)

    return decorate
