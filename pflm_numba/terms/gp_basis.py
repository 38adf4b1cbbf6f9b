"""The basis of gp(): the kernel at some training rows, called landmarks, made orthonormal."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array, blocks, check_allocation, dense
from ..compiled.distances import add_matern
from ..compiled.threads import launch, map_threads
from ..errors import InputError
from ..fields import Count, Fields, Floats, ListOf, Maybe, Number, Positions, Saved
from .basis import Basis, Features, Profile
from .hadamard import fwht
from .inputs import Inputs
from .kernels import Kernel
from .saved_kernels import KERNEL, load_kernel, save_kernel, tabulated
from .training import Sketch, TrainingRows, random_rows
from .views import Blend, Similarity, View

# Arguments are centred and scaled on this many rows.
SCALING_ROWS = 1000
# A Gaussian or ROS sketch mixes this many rows, or twice its size: each costs a kernel value in
# every row that is fitted or predicted.
MIXED_ROWS = 4096
# A direction with less than this share of the kernel's variance is mostly rounding.
ROUNDING = 1e-14
CELLS_PER_THREAD = 2**16


class Arguments(NamedTuple):
    """How a row of inputs divides into the term's arguments."""

    points: Array  # for each input, on [0, 1]; so each argument starts at a zero

    @property
    def spans(self) -> list[slice]:
        starts = np.flatnonzero(self.points == 0).tolist()
        return [slice(*ends) for ends in pairwise([*starts, len(self.points)])]

    def seen(self, values: Array, view: View) -> list[Array]:
        """Each argument's coordinates. A column is its own."""
        return [
            view.coordinates(values[:, span], self.points[span])
            if span.stop - span.start > 1
            else values[:, span]
            for span in self.spans
        ]


class Scaling(NamedTuple):
    """Centres a view's coordinates, and gives each argument an equal part of a unit mean square."""

    centre: Array
    factors: Array

    @classmethod
    def of(cls, arguments: list[Array], weights: Array) -> "Scaling":
        shares, centres, factors = weights / weights.sum(), [], []
        for values in arguments:
            centre = values[0] + shares @ (values - values[0])
            spread = shares @ np.square(values - centre).sum(axis=1)
            varies = spread > 1e-24 * (centre @ centre)
            centres.append(centre)
            factors.append(np.full(len(centre), 1 / math.sqrt(spread) if varies else 0.0))
        used = max(sum(each.any() for each in factors), 1)
        return cls(np.concatenate(centres), np.concatenate(factors) / math.sqrt(used))


@dataclass(frozen=True, eq=False)
class Landmarks:
    """The kernel between some training rows and any others."""

    blend: Blend
    arguments: Arguments
    scalings: dict[View, Scaling]
    values: Array  # (landmark, input)

    def _coordinates(self, values: Array) -> dict[View, Array]:
        return {
            view: (np.hstack(self.arguments.seen(values, view)) - centre) * factors
            for view, (centre, factors) in self.scalings.items()
        }

    @cached_property
    def _own(self) -> dict[View, Array]:
        return self._coordinates(self.values)

    def block(self, values: Array, height: int = 0) -> Array:
        """(landmark, row), with rows of zeros below to make up `height`."""
        result = np.zeros((max(height, len(self.values)), len(values)))
        out = result[: len(self.values)]
        for view, theirs in self._coordinates(values).items():
            own = self._own[view]
            products, norms = (
                dense(own @ theirs.T),
                (np.vecdot(own, own), np.vecdot(theirs, theirs)),
            )
            for _, length, share in (part for part in self.blend.parts if part.view == view):
                if length == math.inf:
                    out += share * products
                else:
                    tasks = out.size // CELLS_PER_THREAD
                    launch(add_matern, tasks, products, *norms, float(length), float(share), out)
        return result

    def variances(self, values: Array) -> Array:
        """The kernel between each row and itself."""
        seen, result = self._coordinates(values), np.zeros(len(values))
        for view, length, share in self.blend.parts:
            result += share * (np.vecdot(seen[view], seen[view]) if length == math.inf else 1.0)
        return result

    def blocks(self, count: int) -> list[slice]:
        return blocks(count, len(self.values) // 2, multiple=64)


class Hadamard(NamedTuple):
    """A sketch that is the rows `kept` of H diag(signs)."""

    signs: Array  # as many as a power of two
    kept: Array

    def apply(self, padded: Array) -> Array:
        """The sketch times an array with a row for each sign, which is overwritten."""
        padded *= self.signs[:, None]
        return np.asarray(fwht(padded, axis=0)[self.kept])

    def transposed(self, coef: Array) -> Array:
        return np.asarray(self.signs * fwht(np.bincount(self.kept, coef, len(self.signs))))


@dataclass(frozen=True, eq=False)
class RowBasis(Basis):
    """The features are `mix` times the kernel at the landmarks, after any `hadamard`."""

    saved: ClassVar[Fields] = {
        "points": Floats("input", finite=True),
        "landmarks": Floats("landmark", "input", finite=True),
        "similarities": ListOf(
            {
                "snv": bool,
                "smooth": Number(0),
                "detail": Number(0),
                "kernel": Maybe(KERNEL),
                "length": Number(1e-100),
                "share": Number(0),
                "centre": Floats("coordinate", finite=True),
                "factors": Floats("coordinate", finite=True),
            }
        ),
        "looks": Count(1),
        "mix": Floats("feature", "sketched", finite=True),
        "hadamard": Maybe({"signs": Floats("sign"), "kept": Positions("sketched", among="sign")}),
        "sketch_size": Maybe(Count(1)),
    }

    landmarks: Landmarks
    mix: Array
    kernel: Blend
    hadamard: Hadamard | None = None
    sketch_size: int | None = None

    def __len__(self) -> int:
        return len(self.mix)

    @property
    def looks(self) -> int:
        return self.kernel.looks

    def evaluate(self, values: Array) -> Array:
        result = np.empty((len(self), len(values)))
        for part in self.landmarks.blocks(len(values)):
            result[:, part] = self.mix @ _sketched(self.landmarks, self.hadamard, values[part])
        return result

    def combined(self, coef: Array) -> Features:
        amounts = coef @ self.mix
        if self.hadamard:
            amounts = self.hadamard.transposed(amounts)[: len(self.landmarks.values)]
        return RowBasis(self.landmarks, amounts[None], self.kernel)

    def profile(self) -> Profile:
        raise InputError(
            "A gp() term is a function of whole rows, so its effect has no axis. Call "
            "contributions(data) for its value in each row."
        )

    def unspanned_variance(self, inputs: Inputs) -> Array:
        def left(part: slice) -> Array:
            values = inputs.block(part)
            spanned = np.square(self.evaluate(values)).sum(axis=0)
            return np.asarray(self.landmarks.variances(values) - spanned)

        parts = map_threads(left, self.landmarks.blocks(len(inputs)))
        return np.asarray(np.concatenate([np.zeros(0), *parts]).clip(0) * inputs.multipliers**2)

    def without_code(self) -> Self:
        marks, (view, _, _) = self.landmarks, self.kernel.parts[0]
        if view.kernel is None:
            return self
        plain = view._replace(kernel=tabulated(view.kernel, np.unique(marks.arguments.points)))
        parts = tuple(part._replace(view=plain) for part in self.kernel.parts)
        blend = replace(self.kernel, parts=parts)
        marks = replace(marks, blend=blend, scalings={plain: marks.scalings[view]})
        return replace(self, landmarks=marks, kernel=blend)

    def save(self) -> Saved:
        marks = self.landmarks
        similarities = [
            view._asdict()
            | {"kernel": view.kernel and save_kernel(view.kernel), "length": length, "share": share}
            | marks.scalings[view]._asdict()
            for view, length, share in self.kernel.parts
        ]
        return {
            "points": marks.arguments.points,
            "landmarks": marks.values,
            "similarities": similarities,
            "looks": self.looks,
            "mix": self.mix,
            "hadamard": self.hadamard and self.hadamard._asdict(),
            "sketch_size": self.sketch_size,
        }

    @classmethod
    def load(cls, saved: Saved) -> Self:
        parts, scalings = [], {}
        for each in saved["similarities"]:
            kernel: Kernel | None = each["kernel"] and load_kernel(each["kernel"])
            view = View(each["snv"], each["smooth"], each["detail"], kernel)
            parts.append(Similarity(view, each["length"], each["share"]))
            scalings[view] = Scaling(each["centre"], each["factors"])
        blend = Blend(tuple(parts), saved["looks"])
        marks = Landmarks(blend, Arguments(saved["points"]), scalings, saved["landmarks"])
        hadamard = saved["hadamard"] and Hadamard(**saved["hadamard"])
        return cls(marks, saved["mix"], blend, hadamard, saved["sketch_size"])


def _sketched(landmarks: Landmarks, hadamard: Hadamard | None, values: Array) -> Array:
    if hadamard is None:
        return landmarks.block(values)
    return hadamard.apply(landmarks.block(values, len(hadamard.signs)))


def _sample(rows: TrainingRows, count: int, seed: int) -> tuple[Array, Array]:
    inputs, weights = rows.take(random_rows(rows.nobs, count, seed))
    return np.array(inputs.block(slice(None))), weights


def row_basis(
    blend: Blend, arguments: Arguments, rows: TrainingRows, sketch: Sketch | None
) -> RowBasis:
    """The basis that spans the kernel at all training rows, or at a sketch of them."""
    values, weights = rows.once(_sample, min(SCALING_ROWS, rows.nobs), 0)
    if not np.ptp(values, axis=0).any():
        raise InputError(f"{rows.name} needs rows that differ, but all are alike. Remove it.")
    views = dict.fromkeys(part.view for part in blend.parts)
    scalings = {view: Scaling.of(arguments.seen(values, view), weights) for view in views}
    count, seed = (rows.nobs, 0) if sketch is None else (sketch.size, sketch.seed)
    mixes = sketch is not None and not (
        isinstance(sketch.method, str) and sketch.method == "subsample"
    )
    if sketch and mixes:
        count = max(MIXED_ROWS, 2 * count) if isinstance(sketch.method, str) else rows.nobs
    count = min(count, rows.nobs)
    check_allocation((count, sketch.size if sketch else count), "The sketch", "Lower sketch_size.")
    marks = Landmarks(blend, arguments, scalings, rows.once(_sample, count, seed)[0])
    basis = _mixed(marks, sketch) if sketch and mixes else _picked(marks)
    return replace(basis, sketch_size=sketch.size if sketch else None)


def _whitened(products: Array) -> tuple[Array, Array]:
    """Which functions with these inner products to keep, and what makes those orthonormal."""
    floor = ROUNDING * products.diagonal().max()
    if not floor > 0:
        return np.zeros(1, np.int64), np.zeros((1, 1))
    factor, pivots, rank, _ = lapack.dpstrf(products.T, tol=floor, lower=True, overwrite_a=True)
    return pivots[:rank] - 1, np.tril(lapack.dtrtri(factor[:rank, :rank], lower=True)[0])


def _picked(marks: Landmarks) -> RowBasis:
    kept, white = _whitened(marks.block(marks.values))
    return RowBasis(replace(marks, values=marks.values[kept]), white, marks.blend)


def _mixed(marks: Landmarks, sketch: Sketch) -> RowBasis:
    """From S K, which is made a block at a time, so that K is never held."""
    count, rng = len(marks.values), np.random.default_rng(sketch.seed)
    if isinstance(sketch.method, str) and sketch.method == "ros":
        signs = 1.0 - 2 * rng.integers(2, size=1 << (count - 1).bit_length())
        # The first n rows of H are independent on the first n columns, so m = n has full rank.
        ros = Hadamard(signs, rng.choice(count, sketch.size, replace=False))
        parts = map_threads(
            lambda part: _sketched(marks, ros, marks.values[part]), marks.blocks(count)
        )
        padded = np.vstack([np.hstack(parts).T, np.zeros((len(signs) - count, sketch.size))])
        kept, white = _whitened(ros.apply(padded))
        return RowBasis(marks, white, marks.blend, Hadamard(signs, ros.kept[kept]))
    given = not isinstance(sketch.method, str)
    matrix = np.asarray(sketch.method) if given else rng.standard_normal((sketch.size, count))
    parts = map_threads(lambda part: matrix @ marks.block(marks.values[part]), marks.blocks(count))
    kept, white = _whitened(np.hstack(parts) @ matrix.T)
    return RowBasis(marks, white @ matrix[kept], marks.blend)
