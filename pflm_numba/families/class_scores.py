"""What the families of classes share: their scores, ROC curves and distribution functions."""

from typing import ClassVar, Self

import numpy as np

from ..common.arrays import Array
from ..common.fields import Extra, Fields, Number
from .distribution import Distribution, HeldOut, Scored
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


def class_figures(proportions: Array, probabilities: Array, rows: Scored) -> dict[str, float]:
    """From arrays of (class, row). Of two classes, the Brier score is that of the event alone.

    With more, it is the sum over the classes, and the AUC the mean of each one's against the rest.
    """
    hits = np.take_along_axis(proportions, probabilities.argmax(axis=0)[None], 0)[0]
    scored = slice(1, None) if len(proportions) == 2 else slice(None)
    events, chances = proportions[scored], probabilities[scored]
    areas = np.array(
        [area_under(*roc_curve(*pair, rows.weights)) for pair in zip(events, chances, strict=True)]
    )
    return {
        "log_loss": rows.deviance / 2,
        "brier": rows.weights @ (events * (1 - 2 * chances) + chances**2).sum(axis=0),
        "accuracy": rows.weights @ hits,
        "auc": np.nan if np.isnan(areas).all() else float(np.nanmean(areas)),
    }


def class_tails(y: Array, probabilities: Array) -> tuple[Array, Array]:
    """The probabilities of an earlier class than each row's, and of a later one."""
    classes = np.arange(len(probabilities))[:, None]
    return (probabilities * (classes < y)).sum(axis=0), (probabilities * (classes > y)).sum(axis=0)


def with_unseen_classes(
    deviances: Array, rows: Array, y: Array, train: Array, test: Array
) -> Array:
    """The held-out deviances of some rows, with the null model's for a class that `train` lacks.

    Such a class is uninformative about the penalties, and that value is the same at all of them.
    """
    codes = y.astype(np.int64)
    is_seen, totals = np.bincount(codes, train) > 0, np.bincount(codes, train + test)
    null = -2 * np.log((totals / totals.sum()).clip(1e-300))
    return np.where(is_seen[codes[rows]], deviances, null[codes[rows]])


class Classifier(Distribution):
    """The distribution of a categorical response, given as one class or as proportions."""

    separable = scores_folds = True
    error_scale = "the deviance of classes"
    saved: ClassVar[Fields] = {"cv_accuracy": Extra(Number()), "cv_auc": Extra(Number())}
    cv_accuracy: float | None = None
    cv_auc: float | None = None  # with two classes

    def class_proportions(self, y: Array) -> Array:
        """The observed proportions, as (class, row)."""
        raise NotImplementedError

    def class_scores(self, eta: Array) -> Array:
        """The log probabilities up to a constant for each row, as (class, row)."""
        raise NotImplementedError

    def scores(self, rows: Scored) -> dict[str, float]:
        mean = rows.predictions.mean
        probabilities = mean if mean.ndim > 1 else self.class_proportions(mean)
        return class_figures(self.class_proportions(rows.y), probabilities, rows)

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
    def describe_error(self, fitted: Distribution, error: float, explained: float) -> str:
        assert isinstance(fitted, Classifier)
        parts = [super().describe_error(fitted, error, explained)]
        if fitted.cv_accuracy is not None:
            parts.append(f"accuracy {fitted.cv_accuracy:.1%}")
        if fitted.cv_auc is not None and not np.isnan(fitted.cv_auc):
            parts.append(f"AUC {fitted.cv_auc:.3f}")
        return ", ".join(parts)
