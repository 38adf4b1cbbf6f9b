"""Noticing rows that are copies or rescans of one another, which would pass for independent ones.

The search runs on a few hundred rows from one edge of the data. Replicates lie together, so such a
sample keeps them together; and the samples of a table's parts merge into the sample of the whole.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array, Matrix, as_dense
from ..design.design import Design
from ..errors import warn

SAMPLED_ROWS, SAMPLED_COLUMNS, COMPONENTS = 400, 48, 12
LEAST_SCALARS = 5  # beside a curve
TIGHT = 0.7  # their distances, over that to the nearest other row, are below this
UNLIKELY = 1e-3
LEAST_ROWS, LEAST_SHARE = 4, 0.03


@dataclass(frozen=True, eq=False)
class Sample:
    """A few rows and columns, in which to look for replicates."""

    parts: list[Array]  # (row, column) for each curve, or for the scalars
    y: Array
    folds: Array | None  # labels of the user's own folds

    def __add__(self, other: "Sample") -> "Sample":
        parts = [np.vstack(pair) for pair in zip(self.parts, other.parts, strict=True)]
        folds = None if self.folds is None else np.append(self.folds, np.asarray(other.folds))
        return Sample(parts, np.append(self.y, other.y), folds).edge()

    def edge(self) -> "Sample":
        """The sample cut back to the `SAMPLED_ROWS` rows that come first by `_height`."""
        rows = _lowest(_height(self.parts[0]))
        folds = None if self.folds is None else self.folds[rows]
        return Sample([part[rows] for part in self.parts], self.y[rows], folds)


def samples_of(design: Design, folds: Array | None) -> list[Sample]:
    """Some columns of some rows: of the curves, and of the scalars if a fit could memorise them."""
    pairs = zip(design.components, design.predictors.inputs, strict=True)
    telling = [inputs for component, inputs in pairs if component.term.identifies_rows]
    tables = list({id(inputs.values): inputs.values for inputs in telling}.values())
    everything, scalars = np.arange(len(design)), design.predictors.scalars
    views = []
    if tables:
        views.append((tables, everything if telling[0].rows is None else telling[0].rows))
    if scalars.shape[1] >= (LEAST_SCALARS if tables else 1):
        views.append(([scalars], everything))
    samples, observed = [], design.family.reading.observed(design.y)
    for chosen, used in views:
        thin = [values[:, :: -(-values.shape[1] // SAMPLED_COLUMNS)] for values in chosen]
        rows = _lowest(_height(thin[0])[used])
        parts = [as_dense(values[used[rows]]).astype(float) for values in thin]
        samples.append(Sample(parts, observed[rows], None if folds is None else folds[rows]))
    return samples


def _height(values: Matrix) -> Array:
    """An order for the rows. Whole curves would not do: scaled ones all have one sum."""
    return np.asarray(sum(column.astype(float) for column in as_dense(values[:, :12:3]).T))


def _lowest(heights: Array) -> Array:
    """The positions of the lowest few, in order. Among equals, the first are taken."""
    if len(heights) <= SAMPLED_ROWS:
        return np.arange(len(heights))
    rows = np.flatnonzero(heights <= np.partition(heights, SAMPLED_ROWS)[SAMPLED_ROWS])
    return np.sort(rows[np.argsort(heights[rows], kind="stable")[:SAMPLED_ROWS]])


def warn_of_replicates(samples: list[Sample], advice: str) -> None:
    if share := max(map(_replicated_share, samples), default=0):
        warn(
            f"About {share:.0%} of the rows have a copy or near-copy with the same response, as "
            "repeated scans of one sample do. Taken as independent, they make the fit too rough, "
            f"and its cross-validated error and intervals too small. {advice}"
        )


def _replicated_share(sample: Sample) -> float:
    if len(sample.y) < 2 * LEAST_ROWS or not np.ptp(sample.y):
        return 0.0
    # Responses that differ only by rounding are the same.
    sample = replace(sample, y=((sample.y - sample.y[0]) / np.ptp(sample.y)).round(7))
    if len(np.unique(sample.y)) == len(sample.y):
        return 0.0
    points = np.hstack(sample.parts)
    points = (points - points[0]) / np.maximum(np.ptp(points, axis=0), 1e-300)
    # Rescans often differ most in baseline and scale, which equal components play down.
    return _share_of_twins(points, sample) or _share_of_twins(_components(points), sample)


def _components(points: Array) -> Array:
    """The leading principal components, each of unit length."""
    centred = points - points.mean(axis=0)
    is_tall = len(points) > points.shape[1]
    squares, vectors = np.linalg.eigh(centred.T @ centred if is_tall else centred @ centred.T)
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[-min(COMPONENTS, len(points) // 4) :]
    return np.asarray(
        centred @ vectors[:, kept] / np.sqrt(squares[kept]) if is_tall else vectors[:, kept]
    )


def _share_of_twins(points: Array, sample: Sample) -> float:
    """The share of rows whose nearest neighbours are too near, and too alike in y, for chance."""
    y, squares = sample.y, _squared_distances(points)
    least = max(LEAST_ROWS, LEAST_SHARE * len(y))
    # A twin's nearest row is clearly nearer than any with another response.
    other = np.where(y[:, None] != y, squares, np.inf).min(axis=1)
    if len(paired := np.flatnonzero(squares.min(axis=1) < TIGHT**2 * other)) < least:
        return 0.0
    count = len(y) // 2
    closeness = _closeness(np.sqrt(np.sort(squares, axis=1)[:, :count]))
    if (paired := paired[(closeness[paired] < np.inf).any(axis=1)]).size < least:
        return 0.0
    most, nearest = closeness.shape[1], np.argsort(squares[paired], axis=1)[:, :count]
    _, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    same, usual = y[nearest] == y[paired, None], counts[codes] / len(y)
    # How often the rows just beyond share the response too: classes and rounded scores do.
    running, window = np.cumsum(same, axis=1), min(most, 8)
    beyond = (running[:, window : window + most] - running[:, :most]) / window
    alike = np.zeros(closeness.shape, bool)
    alike[paired] = np.logical_and.accumulate(same[:, :most], axis=1)
    sets = alike[paired] & (closeness[paired] * np.maximum(beyond, usual[paired, None]) < UNLIKELY)
    if sample.folds is not None:
        apart = sample.folds[nearest[:, :most]] != sample.folds[paired, None]
        sets &= np.logical_or.accumulate(apart, axis=1)
    twins = np.isin(np.arange(len(y)), paired[sets.any(axis=1)])
    # Discrete predictors make close rows of their own accord, some of which agree by luck,
    # the more often the coarser the response is.
    unlike = ((closeness < UNLIKELY) & ~alike).any(axis=1) & ~twins
    luck = unlike.sum() * (4 * usual.mean() / (1 - usual.mean()) + min(40 * usual.mean(), 2))
    return float(twins.mean()) if twins.sum() >= least + luck else 0.0


def _closeness(distances: Array) -> Array:
    """For each row and each m, the chance that its m nearest rows stand out as much as they do.

    `distances` are those to each row's nearest rows, in order.
    """
    most = distances.shape[1] // 2  # the size of the largest set that is recognised
    # Among scattered points in d dimensions, the m nearest lie within a share r of the distance
    # to the next with probability r ** (m d). The farther neighbours show d.
    middle = min(most, 32)
    doubling = np.median(np.log2(distances[:, 2 * middle - 1] / distances[:, middle - 1]))
    ratios = distances[:, :most] / distances[:, 1 : most + 1]
    powers = (1 + np.arange(most)) / doubling.clip(0.1, 1)
    chances = np.full(ratios.shape, np.inf)
    np.power(ratios, powers, out=chances, where=ratios < TIGHT)
    return chances


def _squared_distances(points: Array) -> Array:
    """Between every two rows; infinite from a row to itself."""
    lengths = np.vecdot(points, points)
    squares = -2 * points @ points.T
    squares += lengths
    squares += lengths[:, None]
    np.fill_diagonal(squares, np.inf)
    return np.asarray(np.maximum(squares, 1e-12, out=squares))
