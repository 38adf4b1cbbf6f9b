"""A loss that is a sum over rows, as a function that the solver calls by its address.

So the solver is compiled once for all families, and each family adds only this one short loop.
"""

import marshal
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numba
from numba import types
from numba.extending import overload, register_jitable

from ..common.arrays import Array
from .jit import OPTIONS, callback

# Of y, eta and the loss's shape parameters. It takes numbers and arrays alike.
RowFunction: TypeAlias = Callable[[Any, Any, Any], Any]

_NUMBERS = types.CPointer(types.float64)
_SIGNATURE = types.float64(types.int64, *[_NUMBERS] * 6)


class CompiledLoss(NamedTuple):
    loop: Any  # from `loop_over_rows`
    shape: Array
    y: Array
    floors: Array  # for each fold, what its loss exceeds half the deviance by


@cache
def loop_over_rows(value: RowFunction, score: RowFunction, curvature: RowFunction) -> Any:
    """A loop that returns the weighted loss, and writes the weighted scores and curvatures."""

    def each_row(
        count: int, shape: Any, y: Any, eta: Any, weights: Any, scores: Any, curvatures: Any
    ) -> float:
        total = 0.0
        for i in range(count):
            if weights[i] > 0:
                total += weights[i] * value(y[i], eta[i], shape)
                scores[i] = weights[i] * score(y[i], eta[i], shape)
                curvatures[i] = weights[i] * curvature(y[i], eta[i], shape)
        return total

    if numba.config.DISABLE_JIT:
        return each_row
    for function in (value, score, curvature):
        register_jitable(inline="always", **OPTIONS)(function)
        # Numba's cache would not notice an edit to the family's file.
        code = function.__code__
        each_row.__qualname__ += (
            f"_{zlib.crc32(marshal.dumps((code.co_code, code.co_consts), 2)):x}"
        )
    return callback(each_row, _SIGNATURE)


def evaluate_rows(
    loss: CompiledLoss, eta: Array, weights: Array, scores: Array, curvatures: Array
) -> float:
    """Run the loss's loop. Compiled code takes the overload below instead."""
    return float(loss.loop(len(eta), loss.shape, loss.y, eta, weights, scores, curvatures))


def _by_address(
    loss: CompiledLoss, eta: Array, weights: Array, scores: Array, curvatures: Array
) -> Any:
    given = loss.shape.ctypes, loss.y.ctypes, eta.ctypes, weights.ctypes
    return loss.loop(len(eta), *given, scores.ctypes, curvatures.ctypes)


overload(evaluate_rows, jit_options=OPTIONS, strict=False)(lambda *arguments: _by_address)
