"""What a term is given to learn its basis from, and what it offers for tuning."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from ..arrays import Array
from .basis import Features
from .inputs import Inputs

# Takes a block of rows, as (row, input), and their weights. Gives a few numbers about them.
Summarise: TypeAlias = Callable[[Array, Array], Array]


def summaries(summarise: Summarise, inputs: Inputs, weights: Array) -> list[Array]:
    return [summarise(inputs.block(part), weights[part]) for part in inputs.blocks()]


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """One term's training rows, wherever they are."""

    name: str
    inputs: Inputs  # of all rows; with Dask, of the leading ones
    weights: Array  # of the same rows
    nobs: int  # the number of all rows
    intercept: bool
    # A summary of each block of all rows. Each function makes one pass, however often it is given.
    gather: Callable[[Summarise], list[Array]]


class Sketch(NamedTuple):
    method: str | Array  # a name, or the user's own matrix
    size: int
    seed: int


class Budget(NamedTuple):
    """How a basis may save work. A term that has no use for this fits exactly."""

    allowance: float = 0.0  # the mean kernel variance of a row that it may leave out
    sketch: Sketch | None = None
    # What it may leave out where that saves many features. That serves the folds, and the final
    # fit makes up for it with `Basis.extended`.
    rough: float = 0.0


class Candidates(NamedTuple):
    """Several kernels on one set of coordinates, so that one pass over the rows serves them all."""

    coordinates: Features
    roots: list[Array]  # for each kernel, (coordinate, feature): what makes them its features
    coarse: bool = False  # whether the term can give finer ones
