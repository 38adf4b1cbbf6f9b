"""Novelty detection for curves, by Hotelling's T^2 and the squared prediction error Q.

With scores t_k on the leading principal components, whose variances are v_k, T^2 is the sum of
t_k^2 / v_k, and Q is the squared norm of the residual (Jackson and Mudholkar, 1979). Their control
limits are cross-validated, since the rows that made the components lie too close to them.

Gross outliers among the training rows would become components and raise the limits, so they are
left out of both. As in reweighted robust PCA, a central subset gives the first components, and the
final ones come from all rows that are not far from those.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..common.arrays import Array, blocks, evenly_spaced
from ..compiled.threads import managed_threads
from ..design.design import Component, Design
from ..terms.term import Term

FALSE_ALARMS = 0.01  # the fraction of ordinary rows that exceed some limit
# A slope rests on weak components too, so their number is not set by the variance explained. It is
# limited only by the rows and the points that there are for each.
MOST_COMPONENTS, ROWS_EACH, POINTS_EACH = 20, 5, 2
ROUNDING = 1e-12  # the rounding error of either statistic
FEW_ROWS = 300  # With fewer, a tenth of them is held out at a time, rather than a fifth.
# The breakdown point: a larger fraction of odd rows is a subpopulation. A small sample may have
# LEAST_TRIMMED outliers, if those are at most a quarter of it.
TRIMMED, LEAST_TRIMMED = 0.15, 4
# An outlier's log statistic is FAR_SDS robust standard deviations above the median; or GAP_SDS,
# with a gap of this ratio below it. The long tails of clean real curves pass 4, but without gaps.
FAR_SDS, GAP_SDS, GAP_RATIO = 5.0, 3.0, 2.0
LEAST_SCREENED = 10  # rows. Fewer cannot show their spread, and ordinary ones would be left out.
LEAST_SPREAD = 0.1  # of a log statistic, which may be the same in nearly all rows
# A batch is novel if most of its rows are, and at least this many, which chance would not explain.
LEAST_NOVEL = 3
SCREENED_ROWS = 100  # of a batch, and of training for a first look. They give a fraction to 5%.


class CurveInputs(NamedTuple):
    """Where a curve lies among the inputs of a model's components."""

    component: int
    term: Term
    points: slice


def curve_places(components: list[Component]) -> list[CurveInputs]:
    """One for each curve or image, however many terms take it."""
    places: dict[tuple[str, ...], CurveInputs] = {}
    for j, (_, term, *_) in enumerate(components):
        for identity, points in term.signals.items():
            places.setdefault(identity, CurveInputs(j, term, points))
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
        gram = centred @ centred.T if wide else centred.T @ centred
        first, total = max(len(gram) - max(count, 1), 0), float(np.trace(gram))
        variances, vectors = eigh(gram, subset_by_index=(first, len(gram) - 1))
        variances, vectors = variances[::-1], vectors.T[::-1]
        kept = np.flatnonzero(variances[:count] > ROUNDING * total)
        variances, vectors = variances[kept], vectors[kept]
        loadings = vectors @ centred / np.sqrt(variances)[:, None] if wide else vectors
        return cls(mean, loadings, variances, total or float(mean @ mean) or 1.0)

    def statistics(self, curves: Array) -> Array:
        """(2, row): T^2, and Q as a fraction of the total variance."""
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
    """Each curve's principal components, and the control limits of its statistics."""

    curves: list[Components]
    limits: Array  # (curve, statistic)

    @classmethod
    def of(cls, sample: list[Array], copies: Array, units: Array, unit_count: int) -> "Novelty":
        """`units` code the rows that are held out together. `copies` are frequency weights."""
        most = min(MOST_COMPONENTS, max(unit_count // ROWS_EACH, int(copies.sum()) // 50, 1))
        ranks = [(curves, min(most, curves.shape[1] // POINTS_EACH)) for curves in sample]
        folds = units % (10 if len(units) < FEW_ROWS else 5)
        kept = ~np.any([_outliers(curves, copies, folds, rank) for curves, rank in ranks], axis=0)
        kept |= len(np.unique(folds[kept])) < 2  # The limits need a fold to hold out.
        components = [Components.of(curves[kept], copies[kept], rank) for curves, rank in ranks]
        held_out = [
            _held_out(curves, copies * kept, folds, len(pca.variances), pca.total)[:, kept]
            for curves, pca in zip(sample, components, strict=True)
        ]
        return cls(components, _limits(np.array(held_out)))

    def scores(self, curves: list[Array]) -> dict[str, Array]:
        """For each row: both statistics, added over its curves, and their limits.

        A sum's limit is the value at which it would have its worst curve at that curve's limit.
        """
        statistics = np.array(list(map(Components.statistics, self.curves, curves)))
        sums, worst = statistics.sum(axis=0), (statistics / self.limits[..., None]).max(axis=0)
        limits = np.broadcast_to(self.limits.sum(axis=0)[:, None], sums.shape).copy()
        np.divide(sums, worst, out=limits, where=(worst > 0) & (len(curves) > 1))
        columns = {"leverage": sums[0], "residual": sums[1], "flagged": (worst > 1).any(axis=0)}
        return columns | {"leverage_limit": limits[0], "residual_limit": limits[1]}

    def mostly_novel(self, curves: list[Array]) -> float:
        """The fraction of these rows that are flagged, if the batch is novel, and otherwise 0."""
        flagged = self.scores(curves)["flagged"]
        is_novel = flagged.sum() >= max(LEAST_NOVEL, len(flagged) // 2 + 1)
        return float(flagged.mean()) if is_novel else 0.0


def _held_out(curves: Array, copies: Array, folds: Array, rank: int, total: float) -> Array:
    """(2, row): statistics on the other folds' components, with Q relative to `total`."""
    statistics = np.empty((2, len(curves)))
    for test in (folds == fold for fold in np.unique(folds)):
        train = ~test & (copies > 0)
        pca = Components.of(curves[train], copies[train], rank)
        statistics[:, test] = pca._replace(total=total).statistics(curves[test])
    return statistics


def _quantile(values: Array, copies: Array, level: float) -> Array:
    """The quantile along the last axis, which is kept, under frequency weights."""
    quantiles = np.quantile(values, level, axis=-1, weights=copies, method="inverted_cdf")
    return np.asarray(quantiles)[..., None]


def _central(curves: Array, copies: Array, rank: int, coverage: float) -> Array:
    """Flag that fraction of the rows which lies nearest to its own principal components.

    These are concentration steps (Rousseeuw and Van Driessen, 1999), with one more component in
    each. An outlier thus has a large residual, and is trimmed, before any component can fit it.
    """
    # The steps run on leading scores, for speed. Outliers may take up some of those.
    leading = Components.of(curves, copies, 3 * rank)
    scores = (curves - leading.mean) @ leading.loadings.T
    beyond = leading.statistics(curves)[1] * leading.total
    distances = np.square(scores - _quantile(scores.T, copies, 0.5).T).sum(axis=1) + beyond
    central = distances <= _quantile(distances, copies, coverage)
    for count in range(1, min(rank, scores.shape[1]) + 1):
        pca = Components.of(scores[central], copies[central], count)
        leverage, residual = pca.statistics(scores)
        both = np.array([leverage, residual + beyond / pca.total]) + ROUNDING
        distances = (both / _quantile(both, copies, coverage)).max(axis=0)
        central = distances <= _quantile(distances, copies, coverage)
    return np.asarray(central)


def _outliers(curves: Array, copies: Array, folds: Array, rank: int) -> Array:
    """Flag the rows that are very far from the components of the central ones."""
    coverage = 1 - min(max(TRIMMED, LEAST_TRIMMED / copies.sum()), 0.25)
    central = _central(curves, copies, rank, coverage)
    total = float(np.var(curves[central] - curves[central][0], axis=0).sum())
    if len(curves) < LEAST_SCREENED or not total or len(np.unique(folds[central])) < 2:
        return np.zeros(len(curves), bool)
    logs = np.log(_held_out(curves, copies * central, folds, rank, total) + ROUNDING)
    centres, upper = (_quantile(logs, copies, level) for level in (0.5, coverage))
    deviations = np.maximum((upper - centres) / NormalDist().inv_cdf(coverage), LEAST_SPREAD)
    ordered = np.sort(logs)
    scores = (ordered - centres) / deviations
    after_gap = np.diff(ordered, prepend=ordered[:, :1]) > math.log(GAP_RATIO)
    far = (scores > FAR_SDS) | (after_gap & (scores > GAP_SDS))
    return np.asarray((logs >= np.where(far, ordered, np.inf).min(axis=1)[:, None]).any(axis=0))


def _limits(held_out: Array) -> Array:
    """Simultaneous limits for statistics as (..., row): FALSE_ALARMS of the rows exceed any."""
    logs, count = np.log(held_out + ROUNDING), held_out.shape[-1]
    centres, upper = np.quantile(logs, [0.5, 0.9], axis=-1, keepdims=True)
    spreads = np.maximum(upper - centres, LEAST_SPREAD)
    worst = np.sort(((logs - centres) / spreads).reshape(-1, count).max(axis=0))[::-1]
    # A new row exceeds the k-th worst of n with probability k / (n + 1).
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
    unit_count: int  # of independent ones
    weights: Array
    multipliers: list[Array]  # of each component

    @classmethod
    def of(cls, sample: Design, units: Array | None) -> "CurveSample | None":
        """`units` label the rows that belong together, if any do."""
        if not (places := curve_places(sample.components)):
            return None
        inputs = sample.predictors.inputs
        curves = [np.array(inputs[j].block(slice(None))[:, at]) for j, _, at in places]
        if units is None or not np.ptp(units):
            codes = np.random.default_rng(0).permutation(len(sample))
            count = int(sample.copies.sum())
        else:
            labels, codes = np.unique(units, return_inverse=True)
            count = len(labels)
        multipliers = [each.multipliers.copy() for each in inputs]
        return cls(curves, sample.copies, codes, count, sample.weights, multipliers)

    @cached_property
    def _first_look(self) -> list[tuple[Components, Array]]:
        """Each curve's components from a few rows, and the upper quartiles of other rows there."""
        rows = np.argsort(self.units, kind="stable")[
            evenly_spaced(len(self.units), 2 * SCREENED_ROWS)
        ]
        train, test = np.array_split(rows, 2)
        looks = []
        for curves in self.curves:
            rank = min(
                MOST_COMPONENTS, max(len(train) // ROWS_EACH, 1), curves.shape[1] // POINTS_EACH
            )
            pca = Components.of(curves[train], np.ones(len(train)), rank)
            looks.append((pca, np.quantile(pca.statistics(curves[test]), 0.75, axis=1)))
        return looks

    def mostly_novel(self, curves: list[Array]) -> float:
        """As in `Novelty`, which takes too long to build for a batch that looks ordinary."""
        pairs = zip(self._first_look, curves, strict=True)
        medians = ((np.median(pca.statistics(new), axis=1), usual) for (pca, usual), new in pairs)
        is_doubtful = any((median > usual + ROUNDING).any() for median, usual in medians)
        return self.novelty.mostly_novel(curves) if is_doubtful else 0.0

    @cached_property
    @managed_threads()
    def novelty(self) -> Novelty:
        return Novelty.of(self.curves, self.copies, self.units, self.unit_count)
