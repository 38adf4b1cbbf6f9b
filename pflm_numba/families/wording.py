"""A family's labels and sentences in the summary and the plots."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..frames.columns import Level
from .distribution import Distribution


def figure(value: float) -> str:
    return "unknown" if math.isnan(value) else f"{value:.4g}"


@dataclass(frozen=True)
class Wording:
    title: str
    error_label: str = "mean deviance"
    residual_label: str = "Pearson residual"
    ratio_label: str | None = None  # the label of exp(coefficient), if that is shown
    nuisance: str | None = None  # a nuisance parameter that R's AIC counts, and `edf` does not
    convention: str | None = None  # a sentence for every summary, on a difference from R

    def describe(self, fitted: Distribution, classes: list[Level] | None) -> str:
        return self.title

    def caveat(self, name: str, classes: list[Level] | None) -> str | None:
        """The summary's note, if any, on how the response `name` was coded."""
        return None

    def describe_fit(
        self,
        fitted: Distribution,
        explained: float,
        variance: float,
        dispersion: Callable[[], float],
    ) -> str:
        """The summary's measure of goodness of fit.

        `explained` is the fraction of the null deviance explained, and `variance` the residual
        deviance per degree of freedom. `dispersion` is lazy, since it needs the posterior.
        """
        return f"{explained:z.1%} of deviance explained"

    def describe_error(self, fitted: Distribution, error: float, explained: float) -> str:
        """The cross-validated `error`, and the fraction of the null deviance it explains."""
        return f"{self.error_label} {error:.4g}"
