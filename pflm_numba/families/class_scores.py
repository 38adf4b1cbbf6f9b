"""How well held-out probabilities tell classes apart."""

from typing import ClassVar, Self

import numpy as np

from ..common.arrays import Array
from ..common.fields import Extra, Fields, Number
from .distribution import Distribution, HeldOut
from .wording import Wording


def roc_curve(events: Array, scores: Array, weights: Array) -> tuple[Array, Array]:
    """The false and true positive rates at each cut. `events` are 0 or 1, or shares of trials."""
    _, ranks = np.unique(-scores, return_inverse=True)
    false, true = (np.bincount(ranks, weights * each).cumsum() for each in (1 - events, events))
    return np.append(0, false) / (false[-1] or np.nan), np.append(0, true) / (true[-1] or np.nan)


def area_under(false: Array, true: Array) -> float:
    return float(np.trapezoid(true, false))


class Classifier(Distribution):
    """That of a response whose rows each have one class, or a share of each."""

    separable = scores_folds = True
    saved: ClassVar[Fields] = {"cv_accuracy": Extra(Number()), "cv_auc": Extra(Number())}
    cv_accuracy: float | None = None
    cv_auc: float | None = None  # with two classes

    def shares(self, y: Array) -> Array:
        """(class, row): those that were observed."""
        raise NotImplementedError

    def class_scores(self, eta: Array) -> Array:
        """(class, row): the likeliest class has the highest."""
        raise NotImplementedError

    def with_results(self, y: Array, eta: Array, weights: Array, held_out: HeldOut | None) -> Self:
        if held_out is None:
            return self
        rows, scores = held_out.rows, self.class_scores(held_out.eta)
        shares, weights, auc = self.shares(y[rows]), weights[rows], None
        right = shares[scores.argmax(axis=0), np.arange(len(rows))]
        if len(shares) == 2:
            auc = area_under(*roc_curve(shares[1], scores[1] - scores[0], weights))
        return self.load({"cv_accuracy": float(weights @ right / weights.sum()), "cv_auc": auc})


class ClassWording(Wording):
    def describe_error(self, fitted: Distribution, error: float) -> str:
        assert isinstance(fitted, Classifier)
        parts = [super().describe_error(fitted, error)]
        if fitted.cv_accuracy is not None:
            parts.append(f"accuracy {fitted.cv_accuracy:.1%}")
        if fitted.cv_auc is not None and not np.isnan(fitted.cv_auc):
            parts.append(f"AUC {fitted.cv_auc:.3f}")
        return ", ".join(parts)
