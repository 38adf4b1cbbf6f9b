"""What a term learns: functions of its inputs, which turn it into a ridge regression."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ..common.arrays import Array, Matrix, as_dense
from ..common.fields import Fields, Saved
from ..compiled.threads import map_threads
from ..engine.columns import Columns
from .auto_kernels import Prices
from .inputs import Inputs
from .kernels import Kernel


class Features(ABC):
    """Some functions of a term's inputs. Each gives one column of the problem."""

    # They are the effects of a factor's levels, and have no columns in the table.
    random: ClassVar[bool] = False
    coded: ClassVar[bool] = False  # `as_codes` is written

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def evaluate(self, values: Array) -> Array:
        """From (row, input) to (feature, row). No row may depend on another."""

    def project(self, inputs: Inputs, out: Array | None = None) -> Array:
        """The features of all rows, times `inputs.by`, as (feature, row)."""
        result = np.empty((len(self), len(inputs))) if out is None else out

        def fill(part: slice) -> None:
            result[:, part] = self.evaluate(inputs.block(part))
            if inputs.by is not None:
                result[:, part] *= inputs.by[part]

        # Many features make even a small block of rows worth sharing out.
        cost = max(len(self) // min(inputs.width, 32), 1)
        map_threads(fill, inputs.blocks(cost))
        return result

    def as_codes(self, inputs: Inputs) -> Columns:
        """`project` for training rows, in a form whose products cost no more with more features."""
        raise NotImplementedError

    def combined(self, coef: Array) -> "Features":
        """The single function that is these times `coef`, added up."""
        return _Combined(self, coef)


@dataclass(frozen=True, eq=False)
class _Combined(Features):
    features: Features
    coef: Array

    def __len__(self) -> int:
        return 1

    def evaluate(self, values: Array) -> Array:
        return np.asarray(self.coef[None] @ self.features.evaluate(values))


@dataclass(frozen=True, eq=False)
class SideBySide(Features):
    parts: Sequence[Features]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def evaluate(self, values: Array) -> Array:
        return np.vstack(
            [np.zeros((0, len(values))), *(part.evaluate(values) for part in self.parts)]
        )


class Reading(NamedTuple):
    """Some linear functions of a term, such as its values, in one basis."""

    features: Array  # (feature, function)
    unspanned: Array  # the kernel's variance in each that lies outside the span


class Profile(NamedTuple):
    """A basis at the points where its term is shown, with a band."""

    points: Array
    values: Matrix  # (feature, point)
    # The kernel between two sets of points, if the basis spans only a part of its space.
    kernel: Callable[[Array, Array], Array] | None = None
    unspanned: Array | None = None  # or just the kernel's variance outside the span, at each point

    def take(self, places: Array) -> "Profile":
        rest = None if self.unspanned is None else self.unspanned[places]
        return Profile(self.points[places], self.values[:, places], self.kernel, rest)

    def times(self, coef: Array) -> Array:
        return np.asarray(coef @ self.values)

    @property
    def reading(self) -> Reading:
        values = as_dense(self.values)
        rest = np.zeros(len(self.points)) if self.unspanned is None else self.unspanned
        if self.kernel:
            rest = (self.kernel(self.points, self.points) - np.square(values).sum(axis=0)).clip(0)
        return Reading(values, rest)


class AnyProfile(Protocol):
    """One with very many points need not hold its values."""

    def take(self, places: Array) -> Profile: ...

    def times(self, coef: Array) -> Array: ...


class Rival(NamedTuple):
    """A basis for a kernel that might have been chosen instead."""

    basis: "Basis"
    root: Array  # (chosen feature, own feature): what makes a training row's features its own
    prices: Prices


class Basis(Features):
    """Features that are orthonormal in the kernel's norm, so the penalty is `mu**2 * coef @ coef`.

    It holds all that prediction needs. The defaults are for a basis that spans its whole space.
    """

    saved: ClassVar[Fields]  # in the file. Unless `save` says otherwise, these are attributes.
    kernel: Kernel = "identity"
    sketch_size: int | None = None
    truncated: bool = False  # stands for the exact fit, but leaves out part of its span
    tailored: int = 0  # how many of the last features `extended` made from the response
    # Its effects are a priori alike, as levels' are, rather than ordered from smooth to rough.
    exchangeable: ClassVar[bool] = False

    @property
    def looks(self) -> int:
        """How many unlike views of the inputs the kernel was picked from. Tests allow for it."""
        return 1

    def profile(self) -> Profile:
        """It is needed unless the term has its own `profile` and `axis`."""
        raise NotImplementedError

    def overlap(self) -> Array:
        """The features' inner products in a norm that does not depend on the kernel."""
        return np.eye(len(self))

    def unspanned_variance(self, inputs: Inputs) -> Array:
        """For each row, the kernel's variance outside the span. Intervals allow for it."""
        return np.zeros(len(inputs))

    def unspanned_difference(self, inputs: Inputs, reference: Inputs) -> Array:
        """The same for each row less its reference. By default, unequal rows are independent."""
        is_same = (inputs.scaled(slice(None)) == reference.scaled(slice(None))).all(axis=1)
        return np.where(
            is_same, 0.0, self.unspanned_variance(inputs) + self.unspanned_variance(reference)
        )

    def as_chosen(self) -> Self:
        """The basis, knowing that its kernel was chosen from the data."""
        return self

    def rivals(self) -> list[Rival]:
        """One for each kernel that it was chosen among, its own too."""
        return [Rival(self, np.eye(len(self)), Prices())]

    @property
    def typical_features(self) -> Array:
        """Those of a rough mean row, if it has rivals."""
        return np.zeros(len(self))

    def score(self, inputs: Inputs, residuals: Array) -> Array:
        """For a truncated basis, the sums over rows that `unspanned_score` needs."""
        return np.zeros(0)

    def unspanned_score(self, score: Array) -> float:
        """The squared kernel norm, outside the span, of the loss's half gradient."""
        return 0.0

    def extended(self, score: Array) -> Self:
        """The basis with one more feature, along the part of that gradient outside the span."""
        return self

    def without_code(self) -> Self:
        """The basis with any function of the user's replaced by numbers, as a file needs it."""
        return self

    def save(self) -> Saved:
        return {name: getattr(self, name) for name in self.saved}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(**saved)
