"""Helpers that keep errors and warnings alike across the package."""

import contextlib
import functools
import importlib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from types import ModuleType

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep
Said = list[tuple[str, type[Warning]]]
_HELD: ContextVar[Said | None] = ContextVar("held_warnings", default=None)
_NOTED: ContextVar[list[str] | None] = ContextVar("noted_warnings", default=None)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Quote the first few items for a message, and count the rest."""
    values = list(items)
    shown = ", ".join(repr(_plain(value)) for value in values[:limit]) or "none"
    return shown + (f" and {len(values) - limit} more" if len(values) > limit else "")


def _plain(value: object) -> object:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def check_choice(argument: str, value: object, choices: Sequence[object]) -> None:
    """Refuse a value that is not among the choices, and list them."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{argument}={value!r} is not valid; choose from {listing(choices, 30)}.")


def check_integer(argument: str, value: object, minimum: int) -> int:
    """Return a whole number of at least ``minimum``, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{argument} must be a whole number, not {value!r}.")
    if value < minimum:
        raise ValueError(f"{argument} must be at least {minimum}, not {value}.")
    return int(value)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package and its wrappers."""
    if (noted := _NOTED.get()) is not None:
        noted.append(message)
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(
        (_PACKAGE, contextlib.__file__, functools.__file__)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def held_warnings() -> Iterator[Said]:
    """Collect what `warn` says in this thread. The process's filters stay as they are."""
    held: Said = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextlib.contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Keep a note of what `warn` says in this thread. It is still said."""
    noted: list[str] = []
    token = _NOTED.set(noted)
    try:
        yield noted
    finally:
        _NOTED.reset(token)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from mvfa's {extra!r} extra: "
            f'run pip install ".[{extra}]" in a clone of mvfa.'
        ) from error
