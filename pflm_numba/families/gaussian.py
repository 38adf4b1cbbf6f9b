"""A number with noise of constant variance, fitted by least squares."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .interface import Forecast
from .row_wise import RowWiseFamily


class Gaussian(RowWiseFamily):
    name = "gaussian"
    free_scale = True
    error_label = "mean squared error"
    residual_label = "residual"

    def link(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def row_deviance(self, y: Array, eta: Array) -> Array:
        return np.asarray((y - eta) ** 2)

    def log_likelihood(self, deviance: float, saturated: float, log_precision: float) -> float:
        variance = math.log(2 * math.pi * deviance) if deviance else -math.inf
        return (log_precision - variance - 1) / 2

    def outcome(self, y: Array) -> Array:
        return np.zeros(len(y))

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        spread = forecast.reach * np.sqrt(forecast.variance + forecast.noise)
        return forecast.eta - spread, forecast.eta + spread

    def noise_sd(self, variance: float) -> float:
        return math.sqrt(variance)

    def describe_fit(
        self, explained: float, variance: float, dispersion: Callable[[], float]
    ) -> str:
        return f"noise sd {self.noise_sd(variance):.4g}, R-squared {explained:z.3f}"

    def describe_error(self, error: float) -> str:
        return f"RMSE {error**0.5:.4g}"
