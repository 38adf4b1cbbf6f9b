"""What a fit in memory keeps for each training row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..lasso.chosen_folds import ChosenFolds


@dataclass(frozen=True, eq=False)
class FittedValues:
    """The training rows' predictions and residuals. A pickle keeps them; a saved file does not."""

    fitted: pd.Series | pd.DataFrame
    resid: pd.Series | pd.DataFrame
    # The out-of-fold predictions, or the folds that give them; None if there are none.
    held_out: ChosenFolds | Array | None = None

    def cv_fitted(self) -> Array | None:
        """Each row's mean out-of-fold prediction, shaped as `fitted`; NaN if no fold tests it."""
        if not isinstance(self.held_out, ChosenFolds):
            return self.held_out
        rows, _, _, mean = self.held_out.held_out
        sums, counts = np.zeros(self.fitted.shape), np.bincount(rows, minlength=len(self.fitted))
        np.add.at(sums, rows, mean.T)
        return np.asarray((sums.T / np.where(counts, counts, np.nan)).T)
