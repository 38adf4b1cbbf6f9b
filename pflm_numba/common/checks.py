"""Argument validation. Each error message states the allowed values."""

import math
from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np

from ..errors import InputError, InputTypeError, listed, shown, suggestion, warn
from .arrays import Array


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{option}={shown(value)} is not one of {listed(choices, 9)}."
            + suggestion(value, choices)
        )


def as_numbers(name: str, value: object) -> Array:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError, OverflowError):
        raise InputTypeError(f"{name} must hold numbers, not {shown(value)}.") from None


def penalty_grid(name: str, value: object) -> Array | None:
    """Validate `mu` or `lam`, and return its distinct values in descending order."""
    if value is None:
        return None
    values = as_numbers(name, value)
    minimum = 1e-150 if name == "mu" else 0
    if values.ndim > 1 or not values.size or not ((values >= minimum) & (values < 1e150)).all():
        raise InputError(
            f"{name} must be a finite number {'above 0' if minimum else 'of at least 0'}, a "
            f"sequence of them to search, or None, not {shown(value)}."
        )
    return np.unique(values)[::-1].copy()


def check_count(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(
            f"{name} must be a whole number of at least {minimum}, not {shown(value)}."
        )
    return int(value)


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {shown(value)}.")


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < as_numbers(name, value) < math.inf:
        raise InputError(f"{name} must be a number above 0, not {shown(value)}.")


def check_level(level: object) -> None:
    if not isinstance(level, Real) or not 0 < as_numbers("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {shown(level)}.")
    if float(level) < 0.5:
        warn(
            f"level={float(level):g} gives intervals that cover only {float(level):.0%} of the "
            f"time. It is a confidence level, not an alpha: you may mean {1 - float(level):g}."
        )
