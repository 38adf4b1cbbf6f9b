"""Detecting rows that are copies or rescans of one another, which would pass for independent ones.

The search runs on a few hundred rows from one edge of the data. Replicates lie together, so such a
sample keeps them together; and the samples of a table's parts merge into the sample of the whole.

Distinct rows can look alike too: discrete predictors put them in a few cells, and a coarse response
is often the same. So the predictors must be fine enough to identify a row, and the responses must
agree within the sets more often than they do with the rows next to those.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..common.arrays import Array, Matrix, as_dense
from ..design.design import Design
from ..errors import warn

SAMPLED_ROWS, SAMPLED_COLUMNS, COMPONENTS = 400, 48, 12
MIN_SCALARS = 5  # Beside a curve, fewer scalars are not searched.
TIGHT = 0.7  # the largest ratio of a distance between replicates to that to the next row
UNLIKELY = 1e-3  # the level of the tests
MIN_ROWS, MIN_FRACTION = 4, 0.03  # of replicated rows, for a warning
# A column is discrete if two random rows tie in it more often than this, as on a five-point scale.
DISCRETE = 0.15
# Discrete columns identify rows only if there are dozens, as genotypes are. Their entropies then
# add up to this many nats, which is far above log(rows) since such columns are never independent.
IDENTIFYING = 20.0
# If this fraction of the rows have a twin in so many columns, it matters not how predictable y is.
MANY_ROWS, MANY_COLUMNS = 0.2, 24
MAX_CHANCE_RATE = (
    MIN_FRACTION / 3
)  # Copies that arise by chance then stay well below what is reported.


@dataclass(frozen=True, eq=False)
class Sample:
    """A few rows and columns, in which to look for replicates."""

    parts: list[Array]  # (row, column) for each curve, or for the scalars
    y: Array
    folds: Array | None  # labels of the user's own folds
    levels: Array  # (row, factor): the codes of the random effects

    def __add__(self, other: "Sample") -> "Sample":
        parts = [np.vstack(pair) for pair in zip(self.parts, other.parts, strict=True)]
        folds = None if self.folds is None else np.append(self.folds, np.asarray(other.folds))
        levels = np.vstack([self.levels, other.levels])
        return Sample(parts, np.append(self.y, other.y), folds, levels).edge()

    @property
    def has_copies(self) -> bool:
        rows = np.column_stack([*self.parts, self.y])
        return len(np.unique(rows, axis=0)) < len(rows)

    def edge(self) -> "Sample":
        """The sample cut back to the `SAMPLED_ROWS` rows that come first by `_sort_key`."""
        rows = _lowest(_sort_key(self.parts[0]))
        folds = None if self.folds is None else self.folds[rows]
        return Sample([part[rows] for part in self.parts], self.y[rows], folds, self.levels[rows])


def samples_of(design: Design, folds: Array | None) -> list[Sample]:
    """Some columns of some rows: of the curves, and of the scalars if a fit could memorise them."""
    pairs = zip(design.components, design.predictors.inputs, strict=True)
    telling = [inputs for component, inputs in pairs if component.term.identifies_rows]
    tables = list({id(inputs.values): inputs.values for inputs in telling}.values())
    everything, scalars = np.arange(len(design)), design.predictors.scalars
    views = []
    if tables:
        views.append((tables, everything if telling[0].rows is None else telling[0].rows))
    if scalars.shape[1] >= (MIN_SCALARS if tables else 1):
        views.append(([scalars], everything))
    samples, observed = [], design.family.reading.observed(design.y)
    factors = [codes for codes, _ in design.factors()]
    for chosen, used in views:
        thin = [values[:, :: -(-values.shape[1] // SAMPLED_COLUMNS)] for values in chosen]
        rows = _lowest(_sort_key(thin[0])[used])
        parts = [as_dense(values[used[rows]]).astype(float) for values in thin]
        levels = np.array([codes[rows] for codes in factors]).reshape(len(factors), len(rows)).T
        samples.append(
            Sample(parts, observed[rows], None if folds is None else folds[rows], levels)
        )
    return samples


def _sort_key(values: Matrix) -> Array:
    """A sum of a few columns. All columns would not do: scaled ones all have one sum."""
    return np.asarray(sum(column.astype(float) for column in as_dense(values[:, :12:3]).T))


def _lowest(keys: Array) -> Array:
    """The positions of the lowest few, in order. Among equals, the first are taken."""
    if len(keys) <= SAMPLED_ROWS:
        return np.arange(len(keys))
    rows = np.flatnonzero(keys <= np.partition(keys, SAMPLED_ROWS)[SAMPLED_ROWS])
    return np.sort(rows[np.argsort(keys[rows], kind="stable")[:SAMPLED_ROWS]])


def warn_of_replicates(samples: list[Sample], advice: str) -> None:
    if fraction := max(map(_replicated_fraction, samples), default=0):
        warn(
            f"About {fraction:.0%} of the rows have a copy or near-copy with the same response, as "
            "repeated scans of one sample do. Taken as independent, they make intervals too "
            "narrow, and can make the fit too rough and its cross-validated error too small. "
            + advice
        )


def _replicated_fraction(sample: Sample) -> float:
    if len(sample.y) < 2 * MIN_ROWS or not np.ptp(sample.y):
        return 0.0
    # Responses that differ only by rounding are the same.
    sample = replace(sample, y=((sample.y - sample.y[0]) / np.ptp(sample.y)).round(7))
    if len(np.unique(sample.y)) == len(sample.y):
        return 0.0
    points = _identifying(np.hstack(sample.parts), sample.y)
    if not points.size:
        return 0.0
    points = (points - points[0]) / np.maximum(np.ptp(points, axis=0), 1e-300)
    # Rescans often differ most in baseline and scale, which equal components play down.
    fraction = partial(_twin_fraction, sample=sample, is_wide=points.shape[1] >= MANY_COLUMNS)
    return fraction(points) or fraction(_components(points))


def _identifying(points: Array, y: Array) -> Array:
    """The columns in which distinct rows would not be close by chance. There may be none."""
    ties, entropies = _coarseness(points)
    is_discrete = ties > DISCRETE
    if entropies[is_discrete].sum() >= IDENTIFYING:
        return points
    (response_ties,), (response_entropy,) = _coarseness(y[:, None])
    chance = len(y) * np.exp(-entropies.sum() - response_entropy)  # that a row has an exact copy
    if is_discrete.all() or chance > MAX_CHANCE_RATE:
        return points[:, :0]
    # The rows in a cell of the discrete columns stand out together, and share a coarse response.
    return points[:, ~is_discrete] if response_ties > DISCRETE else points


def _coarseness(points: Array) -> tuple[Array, Array]:
    """For each column, the fraction of pairs of rows that tie in it, and its entropy in nats.

    The entropy is Renyi's of order 2, -log(ties), plus what the values' precision shows beyond the
    sample's size.
    """
    gaps = np.diff(np.sort(points, axis=0), axis=0)
    places = np.arange(len(gaps))[:, None]
    earlier = places - np.maximum.accumulate(np.where(gaps > 0, places, -1), axis=0)
    ties = (len(points) + 2 * earlier.sum(axis=0)) / len(points) ** 2
    # Values on a grid have gaps of one size. Among measurements, the least is far below the median.
    gaps, counts = np.sort(np.where(gaps > 0, gaps, np.inf), axis=0), (gaps > 0).sum(axis=0)
    medians, fineness = gaps[counts // 2 - (counts > 1), np.arange(len(counts))], np.ones(len(ties))
    np.divide(medians, gaps[0], out=fineness, where=ties <= DISCRETE)
    return ties, np.log(np.minimum(fineness, counts + 1) / ties)


def _components(points: Array) -> Array:
    """The leading principal components, each of unit length."""
    centred = points - points.mean(axis=0)
    is_tall = len(points) > points.shape[1]
    squares, vectors = np.linalg.eigh(centred.T @ centred if is_tall else centred @ centred.T)
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[-min(COMPONENTS, len(points) // 4) :]
    return np.asarray(
        centred @ vectors[:, kept] / np.sqrt(squares[kept]) if is_tall else vectors[:, kept]
    )


def _twin_fraction(points: Array, sample: Sample, is_wide: bool) -> float:
    """The fraction of rows whose neighbours are too near, and too alike in y, for chance."""
    y, squares = sample.y, _squared_distances(points)
    least = max(MIN_ROWS, MIN_FRACTION * len(y))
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
    # A set within one fold, or within one level of any random effect, is allowed for.
    for labels in [*sample.levels.T, *([] if sample.folds is None else [sample.folds])]:
        apart = labels[nearest[:, :most]] != labels[paired, None]
        sets &= np.logical_or.accumulate(apart, axis=1)
    twins = np.isin(np.arange(len(y)), paired[sets.any(axis=1)])
    # Discrete predictors make close rows of their own accord, some of which agree by chance,
    # the more often the coarser the response is.
    unlike = ((closeness < UNLIKELY) & ~alike).any(axis=1) & ~twins
    by_chance = unlike.sum() * (4 * usual.mean() / (1 - usual.mean()) + min(40 * usual.mean(), 2))
    if twins.sum() < least + by_chance:
        return 0.0
    # The chance that so many rows agree with the first of their set, at the rate of those beyond.
    has_set = sets.any(axis=1)
    sizes = 1 + sets[has_set].argmax(axis=1)
    agreement = np.mean(beyond[has_set, sizes - 1])
    chance = max(agreement, usual[paired[has_set]].min()) ** np.sum(sizes / (1 + sizes))
    is_plain = is_wide and twins.mean() > MANY_ROWS
    return float(twins.mean()) if is_plain or chance < UNLIKELY else 0.0


def _closeness(distances: Array) -> Array:
    """For each row and each m, the chance that its m nearest rows stand out as much as they do.

    `distances` are those to each row's nearest rows, in order.
    """
    most = distances.shape[1] // 2  # the size of the largest set that is recognised
    # Among scattered points in d dimensions, the m nearest lie within a fraction r of the distance
    # to the next with probability r ** (m d). The farther neighbours show d.
    middle = min(most, 32)
    doubling = np.median(np.log2(distances[:, 2 * middle - 1] / distances[:, middle - 1]))
    ratios = distances[:, :most] / distances[:, 1 : most + 1]
    powers = (1 + np.arange(most)) / doubling.clip(0.1, 1)
    chances = np.full(ratios.shape, np.inf)
    np.power(ratios, powers, out=chances, where=ratios < TIGHT)
    return chances


def _squared_distances(points: Array) -> Array:
    """The matrix of squared distances between rows, which is infinite from a row to itself."""
    lengths = np.vecdot(points, points)
    squares = -2 * points @ points.T
    squares += lengths
    squares += lengths[:, None]
    np.fill_diagonal(squares, np.inf)
    return np.asarray(np.maximum(squares, 1e-12, out=squares))
