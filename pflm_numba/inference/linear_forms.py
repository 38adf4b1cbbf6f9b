"""Linear functions of all that a posterior holds, with the standard errors of the delta method."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from .posterior import Posterior


class LinearForms(NamedTuple):
    gradients: Array  # (form, coefficient and then intercept)
    by_effect: sparse.csc_array | None  # (random effect, form)
    outside: Array  # the variance from all that has no coefficient
    added: Array | float = 0.0  # standard errors whose correlation with the rest is unknown
    by_threshold: Array | None = None  # (form, threshold)

    def plus(self, other: "LinearForms") -> "LinearForms":
        parts: Iterable[tuple[Any, Any]] = zip(self, other, strict=True)
        return LinearForms(*(a if b is None else b if a is None else a + b for a, b in parts))

    def means(self, posterior: Posterior) -> Array:
        """The posterior means, but for any part of the thresholds."""
        intercepts = posterior.intercepts.values if posterior.intercepts else posterior.level
        means = self.gradients @ np.append(posterior.coef, intercepts)
        if (ranef := posterior.ranef) and self.by_effect is not None:
            means += ranef.effects @ self.by_effect
            if ranef.centre is not None:
                means -= self.gradients[:, -1] * (ranef.effects @ ranef.centre)
        return np.asarray(means)

    def standard_errors(self, posterior: Posterior) -> Array:
        gradients, Z, variances = self.gradients, self.by_effect, self.outside
        levels, ranef, thresholds = gradients[:, -1], posterior.ranef, posterior.thresholds
        if ranef and Z is not None:
            _, conditional, loadings = ranef.added(Z, levels)
            gradients, variances = gradients - loadings, variances + conditional
        variances = variances + np.vecdot(posterior.joint_times(gradients), gradients)
        if thresholds and self.by_threshold is not None:
            cross = gradients @ thresholds.with_coefs.T
            if ranef and Z is not None:
                centre = thresholds.with_levels @ ranef.centre
                cross += Z.T @ thresholds.with_levels.T - np.outer(levels, centre)
            products = self.by_threshold @ thresholds.covariance + 2 * cross
            variances += np.vecdot(products, self.by_threshold)
        return np.asarray(np.sqrt(variances.clip(0)) + self.added)
