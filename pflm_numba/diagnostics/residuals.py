"""The training rows' residuals and influence measures.

They follow R's conventions for prior weights. A frequency weight only repeats its row, so each
figure is that of one copy.
"""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, check_allocation
from ..engine.memory_rows import MemoryRows
from ..families.distribution import Distribution, Observed, SurvivalDistribution
from ..families.follow_up import FollowUp
from ..families.partial_likelihood import Cohort, PartialLikelihood
from ..fitting.fitted_values import FittedValues
from ..fitting.record import Record
from ..inference.deletion import Deletion
from ..inference.uncertainty import Uncertainty
from ..training.observed import TrainingData

ROUNDING = 1e-15  # A smaller mass between the two tails is that of a continuous distribution.


@dataclass(frozen=True, eq=False)
class TrainingResiduals:
    """Each kind of residual that has a value for every row is the property of that name."""

    record: Record
    uncertainty: Uncertainty
    values: FittedValues
    seed: int = 0  # for the quantile residuals

    @property
    def data(self) -> TrainingData:
        return self.uncertainty.solution.data

    @property
    def rows(self) -> MemoryRows:
        assert self.data.in_memory
        return self.data.in_memory

    @property
    def eta(self) -> Array:
        assert self.uncertainty.solution.eta is not None
        return self.uncertainty.solution.eta

    @property
    def distribution(self) -> Distribution:
        return self.record.family.distribution

    @property
    def trials(self) -> Array:
        return np.ones(len(self.rows.y)) if self.values.trials is None else self.values.trials

    def _prior_weights(self, total: float) -> Array:
        """What divides each row's variance, if all weights sum to `total`. A survey's do not."""
        if self.data.weighting.kind == "sampling":
            return self.trials
        return np.asarray(self.rows.weights * total / self.values.copies)

    def _unit_deviance_residuals(self) -> Array:
        return self.distribution.deviance_residuals(self.rows.y, self.eta, self.rows.weights)

    @property
    def deviance(self) -> Array:
        if isinstance(self.distribution, SurvivalDistribution):  # R does not weight these.
            return self._unit_deviance_residuals()
        weights = self._prior_weights(self.data.weighting.total)
        return np.asarray(self._unit_deviance_residuals() * np.sqrt(weights))

    @property
    def pearson(self) -> Array:
        raw, fitted = (each.to_numpy().T for each in (self.values.resid, self.values.fitted))
        weights = self._prior_weights(self.data.weighting.total)
        return np.asarray(raw * np.sqrt(weights / self.distribution.variance(fitted).clip(1e-300)))

    @property
    def quantile(self) -> Array:
        """The normal quantile of a uniform draw between P(Y < y) and P(Y <= y).

        Under the right model they are standard normal (Dunn and Smyth, 1996).
        """
        from scipy.special import ndtri

        rows, precisions = self.rows, self._prior_weights(self.data.effective_size)
        if self.distribution.free_scale:
            is_normal = self.rows.loss.quadratic
            dispersion = (
                self.record.variance if is_normal else self.uncertainty.as_shrunk.dispersion
            )
            precisions = precisions / max(dispersion, 1e-300)
        observed = Observed(rows.y, self.eta, rows.weights, precisions, self.trials)
        below, above = self.distribution.tails(observed)
        mass = np.where((mass := 1 - below - above) > ROUNDING, mass, 0.0)
        draws = mass * np.random.default_rng(self.seed).random(len(mass))
        below, above = below + draws, above + (mass - draws)
        return np.asarray(np.copysign(ndtri(np.minimum(below, above).clip(1e-300)), below - above))

    def schoenfeld(self) -> tuple[Array, Array]:
        """The rows with an event, by stratum and time, and their residuals as (column, event).

        The columns are the contributions of the terms that have columns in X, and then the scalars.
        """
        rows, layout, coef = self.rows, self.data.layout, self.uncertainty.solution.coef
        shape = (3, len(layout.scalars), len(rows.y))
        check_allocation(shape, "The table of Schoenfeld residuals", "Use fewer scalars.")
        terms = [rows.X.take(term).times(coef[term]) for term in layout.terms if len(term)]
        values = np.vstack([*terms, rows.X.take(layout.scalars).dense()])
        likelihood = PartialLikelihood(Cohort(rows.y, rows.weights), self.eta[None])
        failed, times = np.flatnonzero(FollowUp.of(rows.y).event), likelihood.sets.events
        failed = failed[np.argsort(times[failed], kind="stable")]
        return failed, values[:, failed] - likelihood.risk_set_means(values)[:, times[failed]]

    def influence(self) -> dict[str, Array]:
        """The studentised residual is Williams's (1987), as in R's `rstudent`.

        Its square is the fall in the deviance without the row, over the dispersion without it. The
        deleted dispersion follows the penalised deviance, for which the formula is exact.
        """
        model, solution = self.uncertainty.as_shrunk, self.uncertainty.solution
        copies, size = self.values.copies, self.data.effective_size
        leverage, gain, distance = Deletion.of(model, copies)
        residuals = self._unit_deviance_residuals()
        squares, dispersion = self.rows.weights / copies * residuals**2, 1.0
        deleted: Array | float = dispersion
        if self.distribution.free_scale:
            deviance, effects = self.rows.weights @ residuals**2, np.atleast_2d(solution.effects).T
            total = deviance + model.ridge @ solution.coef[model.entries] ** 2
            total, count = total + self.data.ranef.penalty(effects), model.error_contrasts
            falls = squares / (1 - leverage).clip(1e-16)
            kept = (1 - falls / (total or np.nan)).clip(1e-16)
            correction = count / (count - 1) if count > 1 else np.nan
            deleted = kept * correction * size * deviance / (model.residual_df or np.nan)
            dispersion = model.dispersion or np.nan
        return {
            "leverage": leverage,
            "studentized": np.copysign(np.sqrt(size * (squares + gain) / deleted), residuals),
            "cooks_distance": size * distance / (dispersion * max(model.total_edf, 1e-300)),
        }
