"""What the summary and the plots say of a family."""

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
    ratio_label: str | None = None  # for the exponentials of coefficients, if they are shown
    nuisance: str | None = None  # a parameter that R's AIC counts, and `edf` does not
    convention: str | None = None  # a sentence for every summary, on a difference from R

    def describe(self, fitted: Distribution, classes: list[Level] | None) -> str:
        return self.title

    def caveat(self, name: str, classes: list[Level] | None) -> str | None:
        """What the summary should say of how the response `name` was read."""
        return None

    def describe_fit(
        self,
        fitted: Distribution,
        explained: float,
        variance: float,
        dispersion: Callable[[], float],
    ) -> str:
        """`explained` is a share of the null deviance, and `variance` the mean deviance left.

        `dispersion` takes a posterior to work out, so only a family that shows it calls it.
        """
        return f"{explained:z.1%} of deviance explained"

    def describe_error(self, fitted: Distribution, error: float) -> str:
        return f"{self.error_label} {error:.4g}"
