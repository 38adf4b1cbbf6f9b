"""The library's errors and warnings."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from types import FrameType


class InputError(ValueError):
    """The data, the formula, an option or a saved file cannot be used as given."""


class InputTypeError(InputError, TypeError):
    """An input is of the wrong kind altogether."""


class DataWarning(UserWarning):
    """The data was usable only after a change, or makes part of the result doubtful."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before its duality gap reached ``tol``."""


def outside_caller() -> tuple[FrameType, int]:
    """The first frame outside this package, and how many levels above the caller it is."""
    frame, level = sys._getframe(1), 0
    while frame.f_back and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    return frame, level


def _is_ours(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in (__package__, "contextlib")


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    _, level = outside_caller()
    warnings.warn(message, category, stacklevel=level + 1)


def shown(value: object) -> str:
    """A short repr, without NumPy's scalar wrappers."""
    plain = value.item() if getattr(value, "ndim", 1) == 0 and hasattr(value, "item") else value
    text = repr(plain)
    return text if len(text) <= 80 else text[:77] + "..."


def listed(values: Iterable[object], most: int = 5) -> str:
    head = [shown(value) for value in islice(values, most + 1)]
    return ", ".join(head[:most]) + (", ..." if len(head) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence offering the nearest known name, or nothing."""
    folded = {str(label).casefold(): label for label in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {shown(folded[close[0]])}?" if close else ""
