"""Resolving `unpenalized`, `penalty_factor` and the formula's groups to the scalar columns."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..design.options import Options
from ..errors import InputError, counted, warn
from ..frames.scalar_names import ScalarNames
from ..frames.scalars import Scalars


class ScalarPenalties(NamedTuple):
    factors: Array  # for each scalar; 0 if it is not penalised
    groups: dict[str, Array]  # the column indices of each group


def scalar_penalties(scalars: Scalars, options: Options) -> ScalarPenalties:
    names, factors = ScalarNames(scalars), np.full(len(scalars.order), np.nan)
    requested = options.penalty_factor
    if isinstance(requested, np.ndarray):
        if len(requested) != len(factors):
            raise InputError(
                f"penalty_factor has {counted(len(requested), 'value')}, but the formula gives "
                f"{counted(len(factors), 'scalar')}. Give one for each, or a dict by name."
            )
        factors = requested.copy()
    for entry, factor in requested.items() if isinstance(requested, dict) else ():
        columns = names.find(entry, "penalty_factor")
        for j in columns[np.abs(factors[columns] - factor) > 0][:1]:
            raise InputError(f"penalty_factor gives {scalars.names[j]!r} two values. Keep one.")
        factors[columns] = factor
    factors = np.nan_to_num(factors, nan=1.0)
    unpenalized = options.unpenalized
    for entry in (
        unpenalized
        if np.iterable(unpenalized) and not isinstance(unpenalized, str)
        else [unpenalized]
    ):
        factors[names.find(entry, "unpenalized")] = 0.0
    for name, members in names.groups.items() if (factors != 1).any() else ():
        if np.ptp(factors[members]):
            raise InputError(
                f"The columns of {name} enter together, so they take one penalty. Name the whole "
                "group in penalty_factor or unpenalized."
            )
    return ScalarPenalties(factors, names.groups)


def warn_of_lone_columns(scalars: Scalars) -> None:
    """Warn of a group of one numeric column, which was probably meant as a factor."""
    written = {f"group({name})": name for name in scalars.names} if scalars.groups else {}
    for group in scalars.groups:
        if column := written.get(group):
            warn(f"{group} is one column of numbers. If they are labels, write group(C({column})).")
