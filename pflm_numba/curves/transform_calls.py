"""Building transforms from the calls in a formula, and serialising them."""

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
    """The transforms of an argument's calls, innermost first. `grid` is None for a scalar."""
    calls = [call for call in argument.calls if call.name != "I" or call.function]
    transforms: list[Transform] = []
    for call in calls:
        transform = _transform(call, argument.text, grid)
        if isinstance(transform, Completion) and grid is not None:
            if not all(earlier.pointwise for earlier in transforms):
                raise InputError(
                    f"In {argument.text}, {transform.kind}() must see the curve's own points. Only "
                    "arithmetic and NumPy's elementwise functions may stand inside it."
                )
            grid = transform.grid_for(Grid(grid)).values
        transforms.append(transform)
    return transforms


def is_transform(call: Call) -> bool:
    """Whether `transforms_of` knows the function."""
    return call.name in ("I", *_BUILDERS) or _gridless_transform(call) is not None


def _gridless_transform(call: Call) -> Transform | None:
    """The call as a user's function or an elementwise one, which need no grid; or None."""
    name = call.name.removeprefix("np.").removeprefix("numpy.")
    is_user_function = call.function is not None and call.function is not vars(np).get(name)
    if call.function and is_user_function and not call.before:
        return OwnFunction(name, call.function, call.after, call.options)
    if name in ELEMENTWISE and not is_user_function and not call.options:
        return Elementwise(name, call.before, call.after)
    return None


def _transform(call: Call, text: str, grid: Array | None) -> Transform:
    if transform := _gridless_transform(call):
        return transform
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
        {"kind": step.kind} | {name: getattr(step, name) for name in step.saved}
        for step in transforms
    ]


def load_transforms(saved: list[Saved]) -> list[Transform]:
    if any(step["kind"] == OwnFunction.kind and not callable(step["function"]) for step in saved):
        raise ValueError("a transform is not a function")
    return [
        _CLASSES[step["kind"]](**{name: step[name] for name in step if name != "kind"})
        for step in saved
    ]
