"""The option `period=` of a term, which makes its function repeat."""

import datetime

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.checks import check_positive
from ..errors import InputError, shown
from .auto_kernels import cyclic_kernels
from .kernels import Cyclic, Kernel, Matern, check_kernel

_UNITS = {"date": pd.Timedelta(days=1), "duration": pd.Timedelta(hours=1)}


def period_of(given: object, term: str, grid_kind: str = "number") -> float | None:
    """In the unit of the term's axis: its own for numbers, days for dates, hours for times."""
    if given is None:
        return None
    if isinstance(given, datetime.timedelta | np.timedelta64) and grid_kind in _UNITS:
        given = pd.Timedelta(given) / _UNITS[grid_kind]
    if isinstance(given, bool):
        raise InputError(f"period= of {term} is the cycle's length, such as 12, and not {given}.")
    check_positive(f"period= of {term}", given)
    return float(given)  # type: ignore[arg-type]


def is_cyclic(kernel: object) -> bool:
    """Whether a term with a period can wind it around that."""
    is_matern = isinstance(kernel, Matern) and kernel.nu == 1.5
    return is_matern or isinstance(kernel, Cyclic) or (isinstance(kernel, str) and kernel == "auto")


def check_kernel_with(period: float | None, kernel: object, term: str) -> None:
    """Refuse a kernel that a term with this period, or with none, cannot use."""
    if not period:
        check_kernel(kernel)
    elif not is_cyclic(kernel):
        raise InputError(
            f"With period=, the kernel of {term} is Matern(length), with the length as a share of "
            f"the period. Drop kernel={shown(kernel)}, or drop period=."
        )


def wrapped(values: Array, period: float | None) -> Array:
    with np.errstate(invalid="ignore"):  # A row that is left out may be infinite.
        return np.mod(values, period, dtype=float) if period else values


def cyclic_candidates(asked: Kernel, period: float) -> list[Kernel]:
    """`period` is a share of the domain. A kernel that cannot be wound is for other terms."""
    if isinstance(asked, Matern | Cyclic) and is_cyclic(asked):
        return [Cyclic(asked.length_scale, period)]
    return cyclic_kernels(period)
