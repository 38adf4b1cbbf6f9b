"""The basis of gp(): the kernel's sections at some training rows, sketched and orthonormalised.

With k(x) the kernel between the landmarks and a row x, K its matrix on the landmarks, a sketch S
and L L' = S K S', the features are L^-1 S k(x). With S = I this is the Nystrom method (Williams and
Seeger, 2001), which is exact if all training rows are landmarks.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..common.arrays import Array
from ..common.fields import Count, Fields, Floats, ListOf, Maybe, Number, Positions, Saved
from ..compiled.threads import map_threads
from ..engine.dense import product
from ..errors import InputError
from .basis import Basis, Features, Profile
from .hadamard import fwht
from .inputs import Inputs
from .kernels import Kernel
from .landmarks import Arguments, Landmarks, Scaling
from .saved_kernels import KERNEL, load_kernel, save_kernel, tabulated
from .views import Blend, Similarity, View


class Hadamard(NamedTuple):
    """A sketch that is the rows `kept` of H diag(signs)."""

    signs: Array  # as many as a power of two
    kept: Array

    def apply(self, padded: Array) -> Array:
        """The sketch times an array with a row for each sign, which is overwritten."""
        padded *= self.signs[:, None]
        return np.asarray(fwht(padded, axis=0)[self.kept])

    def transposed(self, coef: Array) -> Array:
        """S' times `coef`."""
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
        "means": Floats("feature", finite=True),
        "hadamard": Maybe({"signs": Floats("sign"), "kept": Positions("sketched", among="sign")}),
        "sketch_size": Maybe(Count(1)),
    }

    landmarks: Landmarks
    mix: Array
    means: Array  # taken from the features, so that the intercept holds the fit's level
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
            result[:, part] = product(
                self.mix, sketched_block(self.landmarks, self.hadamard, values[part])
            )
        return np.asarray(np.subtract(result, self.means[:, None], out=result))

    def combined(self, coef: Array) -> Features:
        amounts = coef @ self.mix
        if self.hadamard:
            amounts = self.hadamard.transposed(amounts)[: len(self.landmarks.values)]
        return RowBasis(self.landmarks, amounts[None], coef[None] @ self.means, self.kernel)

    def profile(self) -> Profile:
        raise InputError(
            "A gp() term is a function of whole rows, so its effect has no axis. Call "
            "contributions(data) for its value in each row."
        )

    def unspanned_variance(self, inputs: Inputs) -> Array:
        def unspanned(part: slice) -> Array:
            values = inputs.block(part)
            spanned = np.square(self.evaluate(values) + self.means[:, None]).sum(axis=0)
            return np.asarray(self.landmarks.variances(values) - spanned)

        parts = map_threads(unspanned, self.landmarks.blocks(len(inputs)))
        return np.asarray(np.concatenate([np.zeros(0), *parts]).clip(0) * inputs.multipliers**2)

    def reduced_to(self, coefs: Array) -> Self:
        return replace(self, mix=coefs @ self.mix, means=coefs @ self.means)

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
            | {
                "kernel": view.kernel and save_kernel(view.kernel),
                "length": length,
                "share": weight,
            }
            | marks.scalings[view]._asdict()
            for view, length, weight in self.kernel.parts
        ]
        return {
            "points": marks.arguments.points,
            "landmarks": marks.values,
            "similarities": similarities,
            "looks": self.looks,
            "mix": self.mix,
            "means": self.means,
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
        return cls(marks, saved["mix"], saved["means"], blend, hadamard, saved["sketch_size"])


def sketched_block(landmarks: Landmarks, hadamard: Hadamard | None, values: Array) -> Array:
    """S k(x) for a Hadamard sketch, or k(x) without one, with a column for each row x."""
    if hadamard is None:
        return landmarks.block(values)
    return hadamard.apply(landmarks.block(values, len(hadamard.signs)))
