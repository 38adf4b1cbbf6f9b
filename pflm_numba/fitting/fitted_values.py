"""What a fit in memory keeps for each training row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..engine.splits import Split, are_same
from ..errors import InputError
from ..lasso.chosen_folds import ChosenFolds, OutOfFold
from ..training.folds import FoldPlan


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """A fit's folds. If it tuned nothing, they are dealt and fitted when first asked for."""

    plan: FoldPlan
    folds: ChosenFolds
    known: OutOfFold | None = None  # from a pickle, whose `folds` have no splits

    @cached_property
    def splits(self) -> list[Split]:
        rows, family = self.folds.data.in_memory, self.folds.data.layout.family
        assert rows
        try:
            return self.folds.splits or self.plan.splits(rows.y, family)
        except InputError as error:  # Its advice is for `fit`.
            reason = str(error).partition(". ")[0]
            raise InputError(f"{reason}. Fit again with another cv, or score new rows.") from None

    @cached_property
    def own(self) -> ChosenFolds:
        return self.folds if self.folds.splits else self.folds.on(self.splits)

    def out_of_fold(self, splits: list[Split] | None = None) -> OutOfFold:
        """On its own splits, or on others."""
        if splits is None or are_same(splits, self.splits, self.folds.data.nobs):
            return self.known or self.own.out_of_fold
        return self.folds.on(splits).out_of_fold


@dataclass(frozen=True, eq=False)
class FittedValues:
    """The training rows' predictions and residuals. A pickle keeps them; a saved file does not."""

    fitted: pd.Series | pd.DataFrame
    resid: pd.Series | pd.DataFrame
    copies: Array  # as in `Design`, like the next
    trials: Array | None
    # The pickles of releases to 0.3.0 have at most the values of `cv_fitted`.
    validation: CrossValidation | Array | None

    def cv_fitted(self) -> Array | None:
        """Each row's mean out-of-fold prediction, shaped as `fitted`; NaN if no fold tests it."""
        if not isinstance(validation := self.validation, CrossValidation):
            return validation
        known = validation.known
        rows, _, _, mean = known.predictions if known else validation.own.held_out
        sums, counts = np.zeros(self.fitted.shape), np.bincount(rows, minlength=len(self.fitted))
        np.add.at(sums, rows, mean.T)
        return np.asarray((sums.T / np.where(counts, counts, np.nan)).T)
