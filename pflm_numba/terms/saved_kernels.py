"""Kernels as the plain values of a saved file."""

import numpy as np

from ..common.arrays import Array, check_allocation
from ..common.fields import ByKind, Count, Fields, Floats, Maybe, Number, OneOf, Saved
from .band_pass import BandPass
from .kernels import (
    KERNEL_NAMES,
    Cyclic,
    Gaussian,
    Kernel,
    Matern,
    Periodic,
    Tabulated,
    evaluate,
    on_grid,
)

_CLASSES = {
    "matern": Matern,
    "gaussian": Gaussian,
    "periodic": Periodic,
    "cyclic": Cyclic,
    "tabulated": Tabulated,
}
_FIELDS: dict[str, Fields] = {
    "named": {"name": OneOf(*KERNEL_NAMES)},
    "matern": {"length_scale": Number(), "nu": Number()},
    "gaussian": {"length_scale": Number()},
    "periodic": {"length_scale": Number(), "period": Number()},
    "cyclic": {"length_scale": Number(), "period": Number()},
    "band_pass": {
        "length_scale": Number(1e-100, finite=True),
        "order": Count(1),
        "points": Maybe(Floats("point", finite=True)),
    },
    "tabulated": {"points": Floats("point"), "values": Floats("point", "point")},
    "function": {"function": object},  # the user's own, which only a pickle can hold
}
KERNEL = ByKind(_FIELDS)


def save_kernel(kernel: Kernel) -> Saved:
    if isinstance(kernel, str):
        return {"kind": "named", "name": kernel}
    if isinstance(kernel, BandPass):
        shape = {"length_scale": kernel.length_scale, "order": kernel.order}
        points = np.frombuffer(kernel.grid) if kernel.grid else None
        return {"kind": "band_pass", **shape, "points": points}
    for kind, class_ in _CLASSES.items():
        if type(kernel) is class_:
            return {"kind": kind} | {name: getattr(kernel, name) for name in _FIELDS[kind]}
    return {"kind": "function", "function": kernel}


def load_kernel(saved: Saved) -> Kernel:
    kind = saved["kind"]
    if kind == "named":
        return str(saved["name"])
    if kind == "band_pass":
        return on_grid(BandPass(saved["length_scale"], saved["order"]), saved["points"])
    if kind == "function":
        kernel: Kernel = saved["function"]
    else:
        kernel = _CLASSES[kind](**{name: saved[name] for name in _FIELDS[kind]})
    if not callable(kernel):
        raise ValueError("a kernel is not a function")
    return kernel


def tabulated(kernel: Kernel, points: Array) -> Kernel:
    """A user's own function as its values on the grid. Any other kernel stays as it is."""
    if save_kernel(kernel)["kind"] != "function":
        return kernel
    check_allocation((len(points), len(points)), "The kernel's table", "Use pickle.")
    return Tabulated(points, evaluate(kernel, points[:, None], points))
