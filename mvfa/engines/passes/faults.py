"""The three things that can fail in a pass on dask: a read, the arithmetic, and the scheduler."""

from collections.abc import Callable
from typing import Any


class ReadError(OSError):
    """A chunk of a view could not be computed."""


class SchedulerError(OSError):
    """The scheduler lost a pass, through no fault of the job or of a view."""


class KernelError(Exception):
    """Carries an ``error`` of a job's own arithmetic out of a dask task.

    The runner raises that error as it is. Any other that a task raises comes from reading a view.
    """

    def __init__(self, error: Exception) -> None:
        super().__init__(error)
        self.error = error


def as_arithmetic(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on values that have been read, and raise its error as a `KernelError`."""
    try:
        return function(*arguments)
    except Exception as error:
        raise KernelError(error) from error
