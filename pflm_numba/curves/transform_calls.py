"""Transforms from the calls in a formula, and to and from a saved fit."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.fields import ByKind, ListOf, Saved
from ..errors import InputError
from ..formula.arguments import Argument, Call
from .fpca import Fpca
from .grids import Grid
from .stretch import Stretch
from .transforms import (
    ELEMENTWISE,
    Completion,
    Derivative,
    Elementwise,
    Msc,
    OwnFunction,
    Snv,
    Transform,
)

_CLASSES: dict[str, Any] = {
    each.kind: each for each in (Snv, Msc, Derivative, Elementwise, OwnFunction, Fpca, Stretch)
}
_BUILDERS: dict[str, Callable[..., Transform]] = {
    "snv": lambda grid, /: Snv(),
    "msc": lambda grid, /: Msc(),
    "deriv": Derivative.of,
    "fpca": lambda grid, /: Fpca(),
    "stretch": lambda grid, /: Stretch(),
}
TRANSFORMS = ListOf(ByKind({kind: each.saved for kind, each in _CLASSES.items()}))


def transforms_of(argument: Argument, grid: Array | None) -> list[Transform]:
    """The transforms that an argument's calls mean. A column has no `grid`."""
    calls = [call for call in argument.calls if call.name != "I" or call.function]
    found: list[Transform] = []
    for call in calls:
        transform = _transform(call, argument.text, grid)
        if isinstance(transform, Completion) and grid is not None:
            if not all(each.pointwise for each in found):
                raise InputError(
                    f"In {argument.text}, {transform.kind}() must see the curve's own points. Only "
                    "arithmetic and NumPy's elementwise functions may stand inside it."
                )
            grid = transform.grid_for(Grid(grid)).values
        found.append(transform)
    return found


def is_transform(call: Call) -> bool:
    """Whether `transforms_of` knows the function."""
    return call.name in ("I", *_BUILDERS) or _of_any_values(call) is not None


def _of_any_values(call: Call) -> Transform | None:
    """The transform, if it is one that needs no grid."""
    name = call.name.removeprefix("np.").removeprefix("numpy.")
    own = call.function is not None and call.function is not vars(np).get(name)
    if call.function and own and not call.before:
        return OwnFunction(name, call.function, call.after, call.options)
    if name in ELEMENTWISE and not own and not call.options:
        return Elementwise(name, call.before, call.after)
    return None


def _transform(call: Call, text: str, grid: Array | None) -> Transform:
    if found := _of_any_values(call):
        return found
    if (name := call.name) not in _BUILDERS or call.before:
        raise InputError(
            f"{text} is not understood. Inside a term, use snv(X), msc(X), deriv(X, order, "
            "window=), fpca(X), stretch(X), arithmetic with numbers, or an elementwise function "
            "such as np.log1p(X)."
        )
    if grid is None:
        raise InputError(f"In {text}, {name} needs a curve, but is given a single column.")
    try:
        inspect.signature(_BUILDERS[name]).bind(grid, *call.after, **call.options)
    except TypeError as error:
        raise InputError(f"{text} is not understood: {error}.") from None
    return _BUILDERS[name](grid, *call.after, **call.options)


def save_transforms(transforms: list[Transform]) -> list[Saved]:
    return [
        {"kind": each.kind} | {name: getattr(each, name) for name in each.saved}
        for each in transforms
    ]


def load_transforms(saved: list[Saved]) -> list[Transform]:
    if any(each["kind"] == OwnFunction.kind and not callable(each["function"]) for each in saved):
        raise ValueError("a transform is not a function")
    return [
        _CLASSES[each["kind"]](**{name: each[name] for name in each if name != "kind"})
        for each in saved
    ]
