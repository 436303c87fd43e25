"""One progress bar for all long work, in terminals and notebooks."""

import sys
import threading
from typing import Any, Literal, Self

from mvfa._messages import check_choice

ProgressOption = bool | Literal["auto"]
_DELAY = 1.5


def _watched() -> bool:
    """Whether someone is likely to see standard error as it is written."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Counts passes, or ``total`` steps, and shows the latest log-likelihood.

    With ``"auto"`` the bar appears after a moment, and only in a terminal or a notebook.
    """

    def __init__(self, option: ProgressOption, title: str, total: int | None = None) -> None:
        check_choice("progress", option, ["auto", True, False])
        self._bar: Any = None
        self._notes: dict[str, str] = {}
        self._done = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._delay = 0.0 if option is True else _DELAY
        if option is True or (option == "auto" and _watched()):
            from tqdm import tqdm

            layout = None if total else "{desc} [{elapsed}{postfix}]"
            self._bar = tqdm(
                desc=title,
                total=total,
                delay=self._delay,
                bar_format=layout,
                miniters=0,
                smoothing=0,
            )

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._ticker.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._done.set()
            self._ticker.join()
            self._bar.set_postfix_str(self._text(), refresh=False)
            self._bar.close()

    def advance(self) -> None:
        """Count one of the ``total`` steps."""
        if self._bar is not None:
            self._bar.update()

    def note(self, topic: str, text: str) -> None:
        self._notes = self._notes | {topic: text}

    def likelihood(self, value: float) -> None:
        self.note("likelihood", f"log-likelihood {value:,.3f}")

    def _text(self) -> str:
        return ", ".join(filter(None, self._notes.values()))

    def _tick(self) -> None:
        while not self._done.wait(0.25):
            self._bar.set_postfix_str(self._text(), refresh=False)
            self._bar.update(0)
