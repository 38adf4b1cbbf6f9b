"""Rows on Dask workers with a loss other than least squares, which takes a few more passes."""

from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn
from ..model import Model
from ..problem import folds
from ..problem.layout import Layout
from ..problem.moments import training_sums
from ..problem.observed import Observed
from ..problem.pass_samples import Known, PassSamples
from ..problem.pass_survey import PassSurvey
from ..problem.passes import Answers, Pass, Questions
from ..problem.posing import Problem, check_sums
from ..problem.samples import SummedSamples
from ..problem.survey import Survey
from ..progress import report
from ..recipe.recipe import Recipe
from .dask_source import DaskSource
from .lazy_tables import Partitions

MOST_NULL_STEPS, LONGEST_NULL_STEP = 100, 5.0


class NewtonSource(DaskSource):
    def __init__(self, recipe: Recipe, parts: Partitions) -> None:
        super().__init__(recipe, parts)
        if self.head.family.is_degenerate(np.array([self.mean])):
            name = self.recipe.response.name
            raise InputError(f"The response {name!r} is {self.mean:g} in every usable row.")
        self.fits: list[Model] = []  # the pilot's so far; the last is where later passes start

    def _pass(self, layout: Layout, with_folds: bool, most: int) -> Pass:
        """Passes that keep the folds apart, merged into at `most` so many."""
        labels = self._fold_labels() if with_folds else []
        check_sums(layout, len(labels))

        def ask(questions: Questions) -> Answers:
            report("Taking a Newton step", 0, 1)
            answers: Answers = self._summed(
                partial(self.reader.answers, questions, layout, labels, most)
            )
            return answers / self.weighting.total

        return ask

    @cached_property
    def _null_fit(self) -> tuple[float, float]:
        """The intercept and the mean deviance of the model that has nothing but its offset."""
        family, intercept = self.head.family, 0.0
        if self.head.intercept:
            link = family.null_intercept(np.array([self.mean]), np.zeros(1), np.ones(1))
            intercept = float(link) - self.mean_offset
        for _ in range(MOST_NULL_STEPS):
            sums = self._summed(partial(self.reader.null_sums, intercept)) / self.weighting.total
            deviance, pull, curvature = sums
            if not self.head.intercept or pull**2 <= 1e-10 * curvature * deviance + 1e-25:
                break
            intercept += np.clip(pull / curvature, -LONGEST_NULL_STEP, LONGEST_NULL_STEP)
        floor = 1e-6 * family.deviance_scale(np.array([self.mean]), np.ones(1))
        return float(intercept), max(float(deviance), floor)

    def _first_pass(self, ask: Pass, layout: Layout) -> Array:
        """The plain sums, and those of the loss linearised at the last fit or near the data."""
        start = self.fits[-1] if self.fits else self.mean
        return ask(Questions(np.zeros((0, len(layout.shift))), np.zeros(0), [None, start])).sums

    def survey(self, layout: Layout, *, with_folds: bool) -> Survey:
        ask = self._pass(layout, with_folds, folds.MOST_SURVEYED_FOLDS)
        plain, working = self._first_pass(ask, layout)
        whole = plain.sum(axis=0, keepdims=True)
        moments = SummedSamples(layout, whole, whole, self.nobs).moments[0]
        data = Observed(layout, self.nobs, moments, None, self.weighting)
        return PassSurvey(data, ask, working, self.fits.append)

    def _check_folds(self) -> None:
        weights, sums = training_sums(self.fold_totals)[1:].T
        if any(self.head.family.is_degenerate(mean) for mean in (sums / weights)[:, None]):
            warn(folds.ONE_OUTCOME)

    def problem(self, layout: Layout, *, with_folds: bool) -> Problem:
        ask = self._pass(layout, with_folds, self.nobs)
        if with_folds:
            self._check_folds()
        plain, working = self._first_pass(ask, layout)
        known = Known(ask, plain, working, *self._null_fit)
        whole = PassSamples(layout, known, self.nobs, by_fold=False)
        tested = [PassSamples(layout, known, self.nobs, by_fold=True)] if with_folds else []
        return Problem(layout, self.nobs, whole, lambda: tested, None, self.weighting)
