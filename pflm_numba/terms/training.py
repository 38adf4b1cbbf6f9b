"""The training rows that a term learns its basis from, and its candidates for selection."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache
from threading import RLock
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..common.arrays import Array
from .basis import Features
from .inputs import Inputs

TRIAL_SIZE = 600

Result = TypeVar("Result")
# Maps a block of rows, as (row, input), and their weights to a small summary.
Summarise: TypeAlias = Callable[[Array, Array], Array]


def summaries(summarise: Summarise, inputs: Inputs, weights: Array) -> list[Array]:
    return [summarise(inputs.block(part), weights[part]) for part in inputs.blocks()]


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """One term's training rows, in memory or in Dask."""

    name: str
    inputs: Inputs  # of all rows; with Dask, of the leading ones
    weights: Array  # of the same rows
    nobs: int  # the number of all rows
    observations: float  # the same, but frequency weights count as repeated rows
    intercept: bool
    # A summary of each block of all rows. Each function makes one pass, however often it is given.
    gather: Callable[[Summarise], list[Array]]
    # The inputs and weights at some ascending positions among all rows. With Dask, it is a pass.
    take: Callable[[Array], tuple[Inputs, Array]]
    by_number: bool  # the term is multiplied by a number, rather than by a dummy or by nothing
    centred: bool  # other terms hold its constant, so it is to have none
    detrended: bool  # other terms hold its `Term.line` too
    _known: dict[Hashable, Any] = field(default_factory=dict)
    _lock: RLock = field(default_factory=RLock)  # kernels are tried on several threads

    def once(self, work: Callable[..., Result], *arguments: Hashable) -> Result:
        """`work(self, *arguments)`, memoised for the next basis that needs it."""
        with self._lock:
            if (work, arguments) not in self._known:
                self._known[work, arguments] = work(self, *arguments)
        result: Result = self._known[work, arguments]
        return result


def random_rows(nobs: int, count: int, seed: int) -> Array:
    """The ascending positions of `count` rows, or of all if there are no more."""
    if count >= nobs:
        return np.arange(nobs)
    return np.sort(np.random.default_rng(seed).choice(nobs, count, replace=False))


class Sketch(NamedTuple):
    """A random or given m x n matrix S, which restricts a term to m functions."""

    method: str | Array  # a name, or the user's own matrix
    size: int
    seed: int


class Budget(NamedTuple):
    """How far a basis may be truncated or sketched. A term that ignores it is exact."""

    allowance: float = 0.0  # the mean prior variance of a row that may be truncated
    sketch: Sketch | None = None
    # A larger allowance, for when it saves many features. That is enough for the folds, and the
    # final fit closes the gap with `Basis.extended`.
    rough: float = 0.0
    least: int = 0  # a lower bound on the number of features that are needed
    rough_from: int = 80  # with fewer features, more of them cost less than a second final fit

    @classmethod
    def for_trial(cls, nobs: int, least: int = 0) -> "Budget":
        """For trying a kernel of full rank: subsample the rows, but keep at least `least`."""
        size = max(TRIAL_SIZE, least)
        return cls(sketch=Sketch("subsample", size, 0) if nobs > size else None)


class LazyRoots(Sequence[Array]):
    """Roots that are computed when first indexed, so a kernel that is never tried costs nothing."""

    def __init__(self, root: Callable[[int], Array], count: int) -> None:
        self._root, self._indices = cache(root), range(count)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._indices[index]
        return list(map(self._root, chosen)) if isinstance(chosen, range) else self._root(chosen)


class Candidates(NamedTuple):
    """Several kernels on one set of coordinates, so that one pass over the rows serves them all."""

    coordinates: Features
    # For each kernel, (coordinate, feature): `coordinates @ root` are its features. They may be
    # `LazyRoots`, so index only those that are needed.
    roots: Sequence[Array]
    coarse: bool = False  # whether the term can give finer coordinates
    # By how much a kernel must lower minus twice the log likelihood, to beat a smoother one.
    margin: float = 1e-3
    prices: Sequence[float] = ()  # for each kernel, as `Term.price`; or none
    positions: Sequence[tuple[int, ...]] = ()  # and as `Term.position`
    capacity: int | None = None  # their resolution as a number of features, if not their count

    @property
    def size(self) -> int:
        return self.capacity or len(self.coordinates)
