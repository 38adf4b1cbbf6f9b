"""The out-of-fold accuracy, ROC curve and AUC of a classifier."""

from typing import ClassVar, Self

import numpy as np

from ..common.arrays import Array
from ..common.fields import Extra, Fields, Number
from .distribution import Distribution, HeldOut
from .wording import Wording


def roc_curve(events: Array, scores: Array, weights: Array) -> tuple[Array, Array]:
    """The false and true positive rates at each threshold. `events` are 0, 1 or proportions."""
    _, ranks = np.unique(-scores, return_inverse=True)
    false, true = (
        np.bincount(ranks, weights * outcome).cumsum() for outcome in (1 - events, events)
    )
    return np.append(0, false) / (false[-1] or np.nan), np.append(0, true) / (true[-1] or np.nan)


def area_under(false: Array, true: Array) -> float:
    return float(np.trapezoid(true, false))


class Classifier(Distribution):
    """The distribution of a categorical response, given as one class or as proportions."""

    separable = scores_folds = True
    saved: ClassVar[Fields] = {"cv_accuracy": Extra(Number()), "cv_auc": Extra(Number())}
    cv_accuracy: float | None = None
    cv_auc: float | None = None  # with two classes

    def class_proportions(self, y: Array) -> Array:
        """The observed proportions, as (class, row)."""
        raise NotImplementedError

    def class_scores(self, eta: Array) -> Array:
        """The log probabilities up to a constant for each row, as (class, row)."""
        raise NotImplementedError

    def with_results(self, y: Array, eta: Array, weights: Array, held_out: HeldOut | None) -> Self:
        if held_out is None:
            return self
        rows, scores = held_out.rows, self.class_scores(held_out.eta)
        proportions, weights, auc = self.class_proportions(y[rows]), weights[rows], None
        correct = proportions[scores.argmax(axis=0), np.arange(len(rows))]
        if len(proportions) == 2:
            auc = area_under(*roc_curve(proportions[1], scores[1] - scores[0], weights))
        return self.load({"cv_accuracy": float(weights @ correct / weights.sum()), "cv_auc": auc})


class ClassWording(Wording):
    def describe_error(self, fitted: Distribution, error: float) -> str:
        assert isinstance(fitted, Classifier)
        parts = [super().describe_error(fitted, error)]
        if fitted.cv_accuracy is not None:
            parts.append(f"accuracy {fitted.cv_accuracy:.1%}")
        if fitted.cv_auc is not None and not np.isnan(fitted.cv_auc):
            parts.append(f"AUC {fitted.cv_auc:.3f}")
        return ", ".join(parts)
