"""The ways in which gp() looks at curves, and its kernels of the distance between two rows."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..curves.transforms import standard_normal_variate
from ..curves.trapezoid import trapezoid_weights
from .kernels import Kernel, Matern, describe, integrate

# Shorter curves are not standardised: that would take too much of what they have.
LEAST_FOR_SNV = 10


class View(NamedTuple):
    """What is done to each curve before distances are taken. Widths are shares of its domain."""

    snv: bool = False
    smooth: float = 0.0  # the width of a local mean that stands for the curve
    detail: float = 0.0  # the width of a local mean that is taken from it
    kernel: Kernel | None = None  # the user's, whose features stand for the curve

    def on(self, points: Array) -> "View":
        """The view without what a curve on these points is too short for."""
        step = 0.9 / (len(points) - 1)
        return View(
            snv=self.snv and len(points) >= LEAST_FOR_SNV,
            smooth=self.smooth * (self.smooth >= step),
            detail=self.detail * (self.detail >= step),
            kernel=self.kernel,
        )

    def coordinates(self, curves: Array, points: Array) -> Array:
        """For a view with no kernel: its distance between curves is the plain one between these."""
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
    share: float = 1.0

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
