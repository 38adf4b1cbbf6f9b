"""A loss as a loop over the rows, which the solver calls through a function pointer.

So the solver is compiled once for all families, and each family adds only this one short loop.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numba
from numba import types
from numba.extending import overload, register_jitable

from ..common.arrays import Array
from .fingerprint import fingerprint
from .jit import OPTIONS, Function, callback

# A function of y, eta and the loss's shape parameters, for numbers and arrays alike.
RowFunction: TypeAlias = Callable[[Any, Any, Any], Any]

# A row's curvature is at least this times its weight, so that the Hessian stays nonsingular.
MIN_CURVATURE = 1e-12

_NUMBERS = types.CPointer(types.float64)
_SIGNATURE = types.float64(types.int64, *[_NUMBERS] * 7)


class CompiledLoss(NamedTuple):
    loop: Any  # from `as_callback`
    shape: Array
    y: Array
    floors: Array  # for each fold, the loss minus half the deviance
    coupling_rank: int = 0  # the number of rows of `Glm.coupling`


def row_function(function: Function) -> Function:
    """Let compiled loops call a function on numbers. It stays a Python function of arrays."""
    register_jitable(inline="always", **OPTIONS)(function)
    return function


@cache
def as_callback(loop: Callable[..., float]) -> Any:
    """Compile a C callback with the arguments of `each_row` below, with pointers for arrays.

    It returns the weighted loss, and writes the weighted scores, the working weights and
    `Glm.coupling`.
    """
    return loop if numba.config.DISABLE_JIT else callback(loop, _SIGNATURE, fingerprint(loop))


@cache
def loop_over_rows(value: RowFunction, score: RowFunction, curvature: RowFunction) -> Any:
    """The callback of a loss that is a sum over rows, whose Hessian is therefore diagonal."""

    def each_row(
        count: int,
        shape: Any,
        y: Any,
        eta: Any,
        weights: Any,
        scores: Any,
        curvatures: Any,
        coupling: Any,
    ) -> float:
        total = 0.0
        for i in range(count):
            if weights[i] > 0:
                total += weights[i] * value(y[i], eta[i], shape)
                scores[i] = weights[i] * score(y[i], eta[i], shape)
                curvatures[i] = weights[i] * curvature(y[i], eta[i], shape)
        return total

    for function in (value, score, curvature):
        row_function(function)
    return as_callback(each_row)


def evaluate_rows(
    loss: CompiledLoss,
    eta: Array,
    weights: Array,
    scores: Array,
    curvatures: Array,
    coupling: Array,
) -> float:
    """Run the loss's loop. Compiled code uses the overload below instead."""
    arrays = loss.shape, loss.y, eta, weights, scores, curvatures, coupling
    pointers = (array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in arrays)
    return float(loss.loop(len(eta), *pointers))


def _with_pointers(
    loss: CompiledLoss,
    eta: Array,
    weights: Array,
    scores: Array,
    curvatures: Array,
    coupling: Array,
) -> Any:
    inputs = loss.shape.ctypes, loss.y.ctypes, eta.ctypes, weights.ctypes
    return loss.loop(len(eta), *inputs, scores.ctypes, curvatures.ctypes, coupling.ctypes)


overload(evaluate_rows, jit_options=OPTIONS, strict=False)(lambda *arguments: _with_pointers)
