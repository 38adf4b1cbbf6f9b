"""What proximal Newton asks of a loss, and how it finds a family's own functions.

A loss is a named tuple of the values that it needs, such as the response. Its class picks the
functions, so the solver is compiled for a family only when that family is used. Both functions
see all rows at once, so a loss need not be a sum over rows. Values are half deviances.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from numba import types
from numba.extending import overload

from ..arrays import Array
from .jit import OPTIONS, step

Loss: TypeAlias = tuple[Any, ...]


class _Functions(NamedTuple):
    evaluate: Callable[..., float]
    gap: Callable[..., float]


_FUNCTIONS: dict[type, _Functions] = {}


def evaluate_loss(
    loss: Loss, eta: Array, weights: Array, residual: Array, curvature: Array
) -> float:
    """The weighted loss at the linear predictor `eta`, up to a constant.

    Minus its gradient is written to `residual`, and its Hessian's diagonal to `curvature`.
    Rows of weight zero are held out, and must keep zeros in both.
    """
    return _FUNCTIONS[type(loss)].evaluate(loss, eta, weights, residual, curvature)


def loss_gap(loss: Loss, eta: Array, weights: Array, residual: Array) -> float:
    """The loss at `eta`, plus its convex conjugate at `-residual`, plus `residual @ eta`.

    That is the loss's share of the duality gap. It is infinite if no fit has such a residual.
    """
    return _FUNCTIONS[type(loss)].gap(loss, eta, weights, residual)


def _evaluate_for(loss: types.NamedTuple, *arrays: types.Array) -> Callable[..., float]:
    return _FUNCTIONS[loss.instance_class].evaluate


def _gap_for(loss: types.NamedTuple, *arrays: types.Array) -> Callable[..., float]:
    return _FUNCTIONS[loss.instance_class].gap


overload(evaluate_loss, jit_options=OPTIONS, strict=False)(_evaluate_for)
overload(loss_gap, jit_options=OPTIONS, strict=False)(_gap_for)


def define_loss(kind: type, evaluate: Callable[..., float], gap: Callable[..., float]) -> None:
    """Give a class of loss its forms of `evaluate_loss` and `loss_gap`, as plain functions."""
    _FUNCTIONS[kind] = _Functions(evaluate, gap)


def define_row_loss(
    kind: type,
    row_loss: Callable[..., tuple[float, float, float]],
    row_conjugate: Callable[..., float],
) -> None:
    """Define a loss that is a weighted sum over rows, for a class whose first field is `y`.

    `row_loss(y, eta)` gives a row's loss, minus its derivative, and its second derivative.
    `row_conjugate(y, residual)` gives the loss's convex conjugate at `-residual`.
    Any further fields are passed to both, after those arguments.
    """
    at, conjugate = step(row_loss), step(row_conjugate)

    def evaluate(
        loss: Loss, eta: Array, weights: Array, residual: Array, curvature: Array
    ) -> float:
        y, total = loss[0], 0.0
        for i in range(len(eta)):
            if weights[i] > 0:
                value, pull, bend = at(y[i], eta[i], *loss[1:])
                residual[i], curvature[i] = weights[i] * pull, weights[i] * bend
                total += weights[i] * value
        return total

    def gap(loss: Loss, eta: Array, weights: Array, residual: Array) -> float:
        y, total = loss[0], 0.0
        for i in range(len(eta)):
            if weights[i] > 0:
                pull = residual[i] / weights[i]
                value, dual = at(y[i], eta[i], *loss[1:])[0], conjugate(y[i], pull, *loss[1:])
                total += weights[i] * (value + dual + pull * eta[i])
        return total

    define_loss(kind, evaluate, gap)
