"""The kernels of gp(): functions of the distance between two rows, after some preprocessing.

A view maps each curve to coordinates, which `Scaling` standardises. For coordinates a and b, and d
= sqrt(5) |a - b| / length, a similarity is the Matern 5/2 kernel (1 + d + d^2 / 3) exp(-d), or the
linear kernel a'b (Rasmussen and Williams, 2006, section 4.2).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..curves.transforms import standard_normal_variate
from ..curves.trapezoid import trapezoid_weights
from .kernels import Kernel, Matern, describe, integrate

# Shorter curves get no standard normal variate transform, which would remove too much of them.
LEAST_FOR_SNV = 10


class View(NamedTuple):
    """The preprocessing of each curve. Widths are fractions of its domain."""

    snv: bool = False
    smooth: float = 0.0  # the width of a local mean that replaces the curve
    detail: float = 0.0  # the width of a local mean that is subtracted from it
    kernel: Kernel | None = None  # the user's kernel, whose features replace the curve

    def on(self, points: Array) -> "View":
        """The view without the steps for which a curve on these points is too short."""
        step = 0.9 / (len(points) - 1)
        return View(
            snv=self.snv and len(points) >= LEAST_FOR_SNV,
            smooth=self.smooth * (self.smooth >= step),
            detail=self.detail * (self.detail >= step),
            kernel=self.kernel,
        )

    def coordinates(self, curves: Array, points: Array) -> Array:
        """Coordinates whose Euclidean distances are the L2 distances of the processed curves."""
        view, weights = self.on(points), trapezoid_weights(points)
        if view.snv:
            curves = np.nan_to_num(standard_normal_variate(curves), copy=False)
        if view.smooth:
            curves = _local_means(curves, points, view.smooth)
        if view.detail:
            curves = curves - _local_means(curves, points, view.detail)
        return np.asarray(curves * np.sqrt(weights))

    def __str__(self) -> str:
        if self.kernel is not None:
            return describe(self.kernel)
        parts = ["snv"] * self.snv + [f"smooth {self.smooth:g}"] * bool(self.smooth)
        return " ".join(parts + [f"detail {self.detail:g}"] * bool(self.detail)) or "plain"


def _local_means(curves: Array, points: Array, width: float) -> Array:
    """The Nadaraya-Watson smoother of each curve, with a Matern kernel."""
    kernel, weights = Matern(width), trapezoid_weights(points)
    totals = integrate(kernel, np.ones((1, len(points))), points, weights)
    return np.asarray(integrate(kernel, curves, points, weights) / totals)


VIEWS = [
    View(snv, smooth, detail)
    for snv in (False, True)
    for smooth, detail in ((0, 0), (0.03, 0), (0, 0.1), (0, 0.03), (0, 0.01))
]


class Similarity(NamedTuple):
    view: View
    length: float  # of a Matern 5/2 kernel; infinite for the linear kernel
    share: float = 1.0  # its weight in a `Blend`; saved fits use this name

    def __str__(self) -> str:
        return f"{self.view}, {'linear' if self.length == math.inf else f'length {self.length:g}'}"


@dataclass(frozen=True)
class Blend:
    """A kernel of gp(): the weighted mean of some similarities, the best first."""

    parts: tuple[Similarity, ...]
    looks: int = 1  # how many views they were picked from

    def __call__(self, s: Any, t: Any) -> Any:
        raise TypeError("this kernel is only for the kernel= of gp(...) itself")

    def __repr__(self) -> str:
        return " + ".join(f"{part.share:.2f} ({part})" for part in self.parts)
