"""A progress bar that appears only after a delay, so that short fits print nothing."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

PATIENCE_SECONDS = 2.0


class _Bar:
    def __init__(self, delay: float) -> None:
        self.due = time.monotonic() + delay
        self.tqdm: Any = None

    def show(self, stage: str, done: int, total: int) -> None:
        if time.monotonic() < self.due:
            return
        if self.tqdm is None:
            from tqdm.auto import tqdm

            layout = "{l_bar}{bar}| {elapsed}"
            self.tqdm = tqdm(desc=stage, total=total, leave=False, bar_format=layout)
        self.tqdm.set_description_str(stage, refresh=False)
        self.tqdm.total = total
        self.tqdm.update(done - self.tqdm.n)


_current: ContextVar[_Bar | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(setting: bool | str) -> Iterator[None]:
    """Enable `report` within the block: always, never, or ("auto") in a terminal or notebook."""
    bar = _Bar(0.0) if setting is True else None
    if setting == "auto" and ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        bar = _Bar(PATIENCE_SECONDS)
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
        if bar is not None and bar.tqdm is not None:
            bar.tqdm.close()


def report(stage: str, done: int, total: int) -> None:
    if bar := _current.get():
        bar.show(stage, done, total)
