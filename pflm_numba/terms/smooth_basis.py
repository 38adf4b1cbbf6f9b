"""The basis of a smooth: piecewise linear functions on some knots.

A value of the covariate is then a curve with all its mass at the two knots beside it, and the
smooth is that curve's slope, so truncation is certified as for a slope. The features are the
leading rows of a pivoted Cholesky factor of the kernel matrix at the knots (Fine and Scheinberg,
2001).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import lapack

from ..common.arrays import Array
from ..common.fields import Extra, Fields, Floats, Number, Saved
from ..curves.trapezoid import trapezoid_weights
from ..engine.columns import Columns
from .auto_kernels import SMOOTH_KERNELS
from .basis import Features, Profile
from .curve_basis import EPSILON, CurveBasis
from .exact_basis import FIRST_BLOCK
from .inputs import Inputs
from .kernels import Kernel, check_positive_semidefinite, evaluate, integrate, is_built_in
from .knots import AtKnots, Knots
from .smooth_axes import SmoothAxes, Stretched, unstretched
from .training import Budget, TrainingRows

SHOWN_POINTS = 101


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothBasis(CurveBasis):
    """`typical` is the density of the training values, or zero where nothing is centred."""

    coded = True
    linear = False
    saved: ClassVar[Fields] = {
        **CurveBasis.saved,
        "low": Number(finite=True),
        "high": Number(finite=True),
        "centred": bool,
        # Format version 2 lacks these. Its knots lie on the column's own axis.
        "places": Extra(Floats("point", finite=True)),
        "stretched": Extra(bool),
        "detrended": Extra(bool),
    }

    places: Array  # of the knots, in the column's unit
    stretched: bool
    # Whether the features average zero, as the profile does. A level's part may keep its constant.
    centred: bool
    detrended: bool  # whether they are uncorrelated with the column too

    @property
    def low(self) -> float:
        return float(self.places[0])

    @property
    def high(self) -> float:
        return float(self.places[-1])

    @property
    def looks(self) -> int:
        return 1 + self.stretched

    @cached_property
    def knots(self) -> Knots:
        return Knots(self.places, self.points)

    @cached_property
    def _held(self) -> tuple[Array, Array]:
        """The functions that other terms hold, and the weights that project onto them.

        Both are (function, knot): a constant and perhaps a line, orthonormal over the training
        rows.
        """
        masses = self.typical * trapezoid_weights(self.points)
        functions = [np.ones(len(masses))]
        if self.detrended:
            line = (self.places - masses @ self.places) / (self.high - self.low)
            functions.append(line / np.sqrt(masses @ line**2))
        return np.array(functions), masses * np.array(functions)

    @cached_property
    def _shown(self) -> Array:
        """The functions, less their projections on those that other terms hold."""
        functions, weights = self._held
        return np.asarray(self.values - self.values @ weights.T @ functions)

    @cached_property
    def _table(self) -> Array:
        return self._shown if self.centred else self.values

    def evaluate(self, values: Array) -> Array:
        return self.knots.at(self._table, values[:, 0])

    def as_codes(self, inputs: Inputs) -> Columns:
        return self.knots.as_codes(self._table, inputs)

    def combined(self, coef: Array) -> Features:
        return AtKnots(self.knots, (coef @ self._table)[None])

    def _unspanned(self, values: Array) -> Array:
        variances = evaluate(self.kernel, self.points, self.points) - np.square(self.values).sum(
            axis=0
        )
        return np.asarray(np.interp(values, self.places, variances.clip(0)))

    def profile(self, points: Array | None = None) -> Profile:
        if points is None and self.stretched:
            points = np.interp(np.linspace(0, 1, SHOWN_POINTS), self.points, self.places)
        elif points is None:
            points = np.linspace(self.low, self.high, SHOWN_POINTS)
        return Profile(points, self.knots.at(self._shown, points), None, self._unspanned(points))

    def _rival_kernels(self) -> list[Kernel]:
        return SMOOTH_KERNELS

    def unspanned_variance(self, inputs: Inputs) -> Array:
        return np.asarray(self._unspanned(inputs.block(slice(None))[:, 0]) * inputs.multipliers**2)

    def unspanned_difference(self, inputs: Inputs, reference: Inputs) -> Array:
        """Each value stands for a curve with its mass at the knots beside it."""
        first, second = (
            self.knots.within(
                np.diag(1 / trapezoid_weights(self.points)), each.block(slice(None))[:, 0]
            )
            * each.multipliers
            for each in (inputs, reference)
        )
        return self.leftover((first - second).T)

    @property
    def typical_features(self) -> Array:
        return np.asarray(self._table @ (self.typical * trapezoid_weights(self.points)))

    def score(self, inputs: Inputs, residuals: Array) -> Array:
        amounts = residuals if inputs.by is None else residuals * inputs.by
        totals = self.knots.totals(inputs.block(slice(None))[:, 0], amounts)
        if self.centred:
            functions, weights = self._held
            totals = totals - functions @ totals @ weights
        return np.asarray(totals / trapezoid_weights(self.points))

    @classmethod
    def load(cls, saved: Saved) -> Self:
        fields = dict(saved)
        low, high = fields.pop("low"), fields.pop("high")
        if fields.get("places") is None:
            fields["places"] = low + fields["points"] * (high - low)
        flags = {name: bool(fields.get(name)) for name in ("stretched", "detrended")}
        return super().load(fields | flags)


def knot_factor(kernel: Kernel, points: Array) -> tuple[Array, Array]:
    """A pivoted Cholesky factor of the kernel at some points, as (feature, point); its pivots."""
    matrix = integrate(kernel, np.eye(len(points)), points, np.ones(len(points)))
    floor = 16 * EPSILON * np.abs(matrix.diagonal()).max()
    if not is_built_in(kernel):
        check_positive_semidefinite(matrix, 1e3 * floor)
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=floor, lower=True, overwrite_a=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)].T, pivots[:rank] - 1


def smooth_basis(
    asked: Kernel, axes: SmoothAxes, rows: TrainingRows, budget: Budget
) -> SmoothBasis:
    """The basis with the fewest features that the budget allows."""
    kernel, knots = unstretched(asked), Knots.of(axes.places, axes.points(asked))
    # Nothing else may take the constant of a varying coefficient, or where there is no intercept.
    about_mean = rows.centred or (rows.intercept and not rows.by_number)
    masses = knots.totals(axes.places, axes.knot_weights)
    values, pivots = knot_factor(kernel, knots.points)
    # Each squared pivot is the largest variance that the earlier features leave at any knot.
    residual_variances = np.square(values[np.arange(len(pivots)), pivots])
    mean_square = np.average(rows.inputs.multipliers**2, weights=rows.weights)
    rough = max(int(np.sum(residual_variances * mean_square >= budget.rough)), budget.rough_from)
    needed = int(np.sum(residual_variances > budget.allowance))
    size = min(max(needed, FIRST_BLOCK), rough, len(pivots))
    # With few rows, the kernel at the knots that they reach spans the exact fit, and is smaller.
    few_rows = size > np.count_nonzero(masses)
    size = len(pivots) if few_rows else size
    weights, kept = trapezoid_weights(knots.points), pivots[:size]
    generators = np.zeros((size, len(weights)))
    if size:
        generators[:, kept] = lapack.dtrtri(values[:size, kept].T, lower=True)[0] / weights[kept]
    values = values[:size].copy()
    if few_rows:
        rotation = np.linalg.qr(values[:, masses != 0])[0].T
        values, generators = rotation @ values, rotation @ generators
    return SmoothBasis(
        knots.points,
        values,
        kernel=kernel,
        generators=generators,
        typical=about_mean * masses / weights,
        truncated=bool(size < len(pivots)),
        places=knots.places,
        stretched=isinstance(asked, Stretched),
        centred=rows.centred,
        detrended=rows.detrended,
    )
