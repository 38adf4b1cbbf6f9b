"""The basis of a term: features that turn it into a block of a ridge regression.

The functions e_k are orthonormal in the kernel's norm, so f = sum_k c_k e_k has the penalty mu^2
|c|^2. A row's features are the term's value for each e_k. As a Gaussian process, f has independent
coefficients, and a row's prior variance is the sum of its squared features, plus an unspanned part
if the basis is truncated.
"""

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
    """Some functions of a term's inputs. Each gives one column of the design matrix."""

    # They are random effects of a factor's levels, and so belong to Z rather than X.
    random: ClassVar[bool] = False
    coded: ClassVar[bool] = False  # `as_codes` is implemented
    linear: ClassVar[bool] = False  # in the inputs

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

        # With many features, even a small block of rows is worth a thread.
        cost = max(len(self) // min(inputs.width, 32), 1)
        map_threads(fill, inputs.blocks(cost))
        return result

    def as_codes(self, inputs: Inputs) -> Columns:
        """`project` in factored sparse form, whose products' cost is free of the feature count."""
        raise NotImplementedError

    def combined(self, coef: Array) -> "Features":
        """The single function that is the linear combination of these with `coef`."""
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
    """Several sets of features, concatenated."""

    parts: Sequence[Features]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def evaluate(self, values: Array) -> Array:
        return np.vstack(
            [np.zeros((0, len(values))), *(part.evaluate(values) for part in self.parts)]
        )


class Reading(NamedTuple):
    """Some linear functionals of a term, such as its values, in one basis."""

    features: Array  # (feature, function)
    unspanned: Array  # each functional's prior variance outside the span


class Profile(NamedTuple):
    """A basis evaluated at the points where its term is shown."""

    points: Array
    values: Matrix  # (feature, point)
    # The kernel between two sets of points, if the basis spans only a part of its space.
    kernel: Callable[[Array, Array], Array] | None = None
    unspanned: Array | None = None  # or just the kernel's variance outside the span, at each point

    def take(self, places: Array) -> "Profile":
        unspanned = None if self.unspanned is None else self.unspanned[places]
        return Profile(self.points[places], self.values[:, places], self.kernel, unspanned)

    def times(self, coef: Array) -> Array:
        return np.asarray(coef @ self.values)

    @property
    def reading(self) -> Reading:
        values = as_dense(self.values)
        unspanned = np.zeros(len(self.points)) if self.unspanned is None else self.unspanned
        if self.kernel:
            unspanned = (
                self.kernel(self.points, self.points) - np.square(values).sum(axis=0)
            ).clip(0)
        return Reading(values, unspanned)


class AnyProfile(Protocol):
    """A `Profile`, or a lazy equivalent for a term with very many points."""

    def take(self, places: Array) -> Profile: ...

    def times(self, coef: Array) -> Array: ...


class Rival(NamedTuple):
    """The basis of a kernel that might have been chosen instead. Bands average over these."""

    basis: "Basis"
    root: Array  # (chosen feature, rival feature): maps a training row's features
    prices: Prices


class Basis(Features):
    """Features that are orthonormal in the kernel's norm, so the penalty is `mu**2 * coef @ coef`.

    It holds all that prediction needs. The defaults are for a basis that spans its whole space.
    """

    saved: ClassVar[Fields]  # the file's fields; by default, attributes of the same names
    kernel: Kernel = "identity"
    sketch_size: int | None = None
    truncated: bool = False  # it approximates the exact fit, but omits part of its span
    tailored: int = 0  # how many of the last features `extended` made from the response
    # Its coefficients are exchangeable a priori, rather than ordered from smooth to rough.
    exchangeable: ClassVar[bool] = False

    def tested_combinations(self, count: int) -> Array:
        """(feature, combination), for the first `count`: orthonormal in the norm of the test."""
        return np.eye(count)

    @property
    def looks(self) -> int:
        """The number of distinct views that the kernel was chosen among, for multiple testing."""
        return 1

    def profile(self) -> Profile:
        """The basis at its usual points. A term with its own `profile` and `axis` needs none."""
        raise NotImplementedError

    def unspanned_variance(self, inputs: Inputs) -> Array:
        """Each row's prior variance outside the span, which intervals allow for."""
        return np.zeros(len(inputs))

    def unspanned_difference(self, inputs: Inputs, reference: Inputs) -> Array:
        """The unspanned variance of each row minus its reference row.

        By default, unequal rows are taken to be independent.
        """
        is_same = (inputs.scaled(slice(None)) == reference.scaled(slice(None))).all(axis=1)
        return np.where(
            is_same, 0.0, self.unspanned_variance(inputs) + self.unspanned_variance(reference)
        )

    def as_chosen(self) -> Self:
        """A copy that records that its kernel was chosen from the data."""
        return self

    def rivals(self) -> list[Rival]:
        """A `Rival` for each kernel that bands average over, the chosen one included."""
        return [Rival(self, np.eye(len(self)), Prices())]

    @property
    def typical_features(self) -> Array:
        """The features of an approximate mean row, if it has rivals."""
        return np.zeros(len(self))

    def score(self, inputs: Inputs, residuals: Array) -> Array:
        """For a truncated basis, the sums over rows that `unspanned_score` needs."""
        return np.zeros(0)

    def unspanned_score(self, score: Array) -> float:
        """The squared kernel norm of half the loss's gradient outside the span.

        It bounds what truncation adds to the objective, and so enters the duality gap.
        """
        return 0.0

    def extended(self, score: Array) -> Self:
        """The basis with one more feature, along the part of that gradient outside the span."""
        return self

    def reduced_to(self, coefs: Array) -> Self | None:
        """A basis whose features are just the functions with `coefs`, as (function, feature).

        It is not orthonormal, and serves prediction alone. None if it would be no smaller.
        """
        return None

    def without_code(self) -> Self:
        """The basis with any function of the user's replaced by numbers, as a file needs it."""
        return self

    def save(self) -> Saved:
        return {name: getattr(self, name) for name in self.saved}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(**saved)
