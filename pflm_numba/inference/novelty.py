"""How unlike the training curves some others are: Hotelling's T^2 and the residual Q.

Both are measured on each curve's principal components. Their limit comes from training rows that
the components did not see, since the rows that made them lie too close to them.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..common.arrays import Array, blocks
from ..compiled.threads import managed_threads
from ..design.design import Component, Design
from ..terms.term import Term

FALSE_ALARMS = 0.01
# A slope rests on weak components too, so they are not cut off at a share of the variance.
MOST_COMPONENTS, ROWS_EACH, POINTS_EACH = 20, 5, 2
ROUNDING = 1e-12  # of either statistic
FEW_ROWS = 300  # With fewer, a tenth of them is held out at a time, rather than a fifth.


class Place(NamedTuple):
    """Where a curve lies among the inputs of a model's components."""

    component: int
    term: Term
    points: slice


def curve_places(components: list[Component]) -> list[Place]:
    """One for each curve or image, however many terms take it."""
    places: dict[tuple[str, ...], Place] = {}
    for j, (_, term, *_) in enumerate(components):
        for identity, points in term.signals.items():
            places.setdefault(identity, Place(j, term, points))
    return list(places.values())


class Components(NamedTuple):
    """The leading principal components of one curve."""

    mean: Array
    loadings: Array  # (component, point), orthonormal
    variances: Array
    total: float  # the variance of all points together

    @classmethod
    def of(cls, curves: Array, copies: Array, count: int) -> "Components":
        mean = curves[0] + np.average(curves - curves[0], axis=0, weights=copies)
        centred = (curves - mean) * np.sqrt(copies / max(copies.sum() - 1, 1))[:, None]
        wide = centred.shape[1] > len(centred)
        products = centred @ centred.T if wide else centred.T @ centred
        first, total = max(len(products) - max(count, 1), 0), float(np.trace(products))
        variances, vectors = eigh(products, subset_by_index=(first, len(products) - 1))
        variances, vectors = variances[::-1], vectors.T[::-1]
        kept = np.flatnonzero(variances[:count] > ROUNDING * total)
        variances, vectors = variances[kept], vectors[kept]
        loadings = vectors @ centred / np.sqrt(variances)[:, None] if wide else vectors
        return cls(mean, loadings, variances, total or float(mean @ mean) or 1.0)

    def statistics(self, curves: Array) -> Array:
        """(2, row): T^2, and Q as a share of the total variance."""
        result = np.empty((2, len(curves)))
        for part in blocks(*curves.shape):
            centred = curves[part] - self.mean
            scores = centred @ self.loadings.T
            centred -= scores @ self.loadings
            result[0, part] = np.square(scores) @ (1 / self.variances)
            result[1, part] = np.vecdot(centred, centred) / self.total
        return result


@dataclass(frozen=True, eq=False)
class Novelty:
    curves: list[Components]
    limits: Array  # (curve, statistic)

    @classmethod
    def of(cls, sample: list[Array], copies: Array, units: Array, sets: int) -> "Novelty":
        """`units` number the rows that are held out together. There are `sets` independent ones."""
        most = min(MOST_COMPONENTS, max(sets // ROWS_EACH, int(copies.sum()) // 50, 1))
        whole = [
            Components.of(each, copies, min(most, each.shape[1] // POINTS_EACH)) for each in sample
        ]
        count = 10 if len(units) < FEW_ROWS else 5
        folds, unseen = units % count, np.empty((len(sample), 2, len(units)))
        for test in (folds == fold for fold in np.unique(folds)):
            for curves, components, out in zip(sample, whole, unseen, strict=True):
                own = Components.of(curves[~test], copies[~test], len(components.variances))
                out[:, test] = own._replace(total=components.total).statistics(curves[test])
        return cls(whole, _limits(unseen))

    def scores(self, curves: list[Array]) -> tuple[Array, Array, Array]:
        """For each row: both statistics, added over its curves, and whether any is too large."""
        found = np.array(list(map(Components.statistics, self.curves, curves)))
        leverage, residual = found.sum(axis=0)
        return leverage, residual, np.asarray((found > self.limits[..., None]).any(axis=(0, 1)))


def _limits(unseen: Array) -> Array:
    """From statistics as (..., row), limits that FALSE_ALARMS of the rows pass one or more of."""
    logs, count = np.log(unseen + ROUNDING), unseen.shape[-1]
    centres, upper = np.quantile(logs, [0.5, 0.9], axis=-1, keepdims=True)
    spreads = np.maximum(upper - centres, 0.1)
    worst = np.sort(((logs - centres) / spreads).reshape(-1, count).max(axis=0))[::-1]
    # A new row passes the k-th worst of n with probability k / (n + 1).
    rank = FALSE_ALARMS * (count + 1)
    level = np.interp(rank, 1 + np.arange(count), worst)
    if rank < 1:  # Beyond the worst row, the tail is taken to fall exponentially.
        tail = worst[: max(count // 4, 2)]
        level -= math.log(rank) * np.mean(tail[:-1] - tail[-1])
    return np.asarray(np.exp(centres + max(level, 1) * spreads)[..., 0])


@dataclass(frozen=True, eq=False)
class CurveSample:
    """A copy of some training curves, which become a `Novelty` when that is first needed."""

    curves: list[Array]
    copies: Array
    units: Array
    sets: int

    @classmethod
    def of(cls, sample: Design, units: Array | None) -> "CurveSample | None":
        """`units` label the rows that belong together, if any do."""
        if not (places := curve_places(sample.components)):
            return None
        inputs = sample.predictors.inputs
        curves = [np.array(inputs[j].block(slice(None))[:, at]) for j, _, at in places]
        copies = sample.copies
        if units is None or not np.ptp(units):
            singly = np.random.default_rng(0).permutation(len(sample))
            return cls(curves, copies, singly, int(copies.sum()))
        found, codes = np.unique(units, return_inverse=True)
        return cls(curves, copies, codes, len(found))

    @cached_property
    @managed_threads()
    def novelty(self) -> Novelty:
        return Novelty.of(self.curves, self.copies, self.units, self.sets)
