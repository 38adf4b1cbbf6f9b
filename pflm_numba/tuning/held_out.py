"""The folds' error of a ridge block at every mu, in closed form, and what it says of a choice."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.threads import map_threads
from .sums import Sums

# An error this share above the best needs no standard error to condemn it. A fit that has
# memorised rows fails so erratically that its standard error is huge too.
FAR_WORSE = 0.1
ROUNDING = 1e-14  # of an eigenvalue, as a share of the largest
_FACTORS = 10 ** (np.arange(-8, 73) / 8)  # on every mu


def held_out_errors(sums: Sums, root: Array, mus: Array) -> Array:
    """Each fold's sum of squared errors, as (fold, mu).

    `sums` are those of [response, coordinates]; features are coordinates @ `root`.
    """
    train, test = sums.train[1:], sums.test
    values, vectors = np.linalg.eigh(root.T @ train[:, 1:, 1:] @ root)
    turn = root @ vectors
    # Along a direction that only the test rows have, a small mu would blow rounding up into a fit.
    seen = values > ROUNDING * values.max(axis=1, keepdims=True, initial=0)
    coefs = (turn.mT @ train[:, 1:, :1]) / (np.where(seen, values, np.inf)[:, :, None] + mus**2)
    gram, cross = turn.mT @ test[:, 1:, 1:] @ turn, turn.mT @ test[:, 1:, :1]
    return np.asarray(test[:, :1, 0] + (coefs * (gram @ coefs - 2 * cross)).sum(axis=1))


def least_error(errors: Array) -> int:
    """The column of (fold, candidate) with the least error. Among equals it is the first."""
    totals = errors.sum(axis=0)
    return int(np.argmax(totals <= totals.min() + 1e-9 * abs(totals.min())))


def is_worse(errors: Array, best: Array) -> bool:
    """Whether one candidate's errors by fold exceed the best's by a standard error, or by far."""
    excess = errors - best
    spread = excess.std(ddof=1) * np.sqrt(len(excess)) if len(excess) > 1 else np.inf
    return bool(excess.sum() > np.clip(spread, 1e-6 * abs(best.sum()), FAR_WORSE * abs(best.sum())))


class Verdict(NamedTuple):
    """What the folds say of the likelihood's choices."""

    factor: float = 1.0  # that every mu should be multiplied by
    smoothest: bool = False  # whether every term should take its smoothest kernel
    misled: bool = False  # whether they are too far off to be mended so simply


def review(sums: Sums, chosen: Array, smoothest: Array) -> Verdict:
    """Compare the choices with more or less smoothing of all terms, and with the smoothest kernels.

    `chosen` and `smoothest` are roots for all terms together, each divided by its mu.
    """
    lines = map_threads(lambda root: held_out_errors(sums, root, _FACTORS), [chosen, smoothest])
    errors = np.hstack(lines)
    at = least_error(errors)
    likeliest, best = errors[:, np.argmax(_FACTORS == 1)], errors[:, at]
    if not is_worse(likeliest, best):
        return Verdict()
    line, step = divmod(at, len(_FACTORS))
    misled = likeliest.sum() > (1 + FAR_WORSE) * best.sum()
    return Verdict(float(_FACTORS[step]), bool(line), bool(misled))
