"""strata(g): groups of rows with separate baseline hazards in a Cox model."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..errors import InputError, listed, shown
from ..frames import combinations
from ..frames.columns import Level, levels
from ..frames.tables import Table


@dataclass(frozen=True, eq=False)
class Strata:
    columns: list[str]
    labels: list[list[Level]]  # for each column, its label in each stratum

    @classmethod
    def of(cls, columns: list[str], data: Table) -> "Strata":
        names = list(dict.fromkeys(columns))
        return cls(names, combinations.distinct([levels(data.column(name)) for name in names]))

    @property
    def name(self) -> str:
        return f"strata({', '.join(self.columns)})"

    def read(self, data: Table) -> Array:
        """Each row's stratum code: -1 for an unseen stratum, and NaN for a missing label."""
        factors = [levels(data.column(name)) for name in self.columns]
        codes, is_missing = combinations.Combinations(self.labels).positions(factors)
        return np.where(is_missing, np.nan, codes)

    def unknown(self, data: Table, row: int) -> InputError:
        label = ", ".join(shown(data.column(name).iloc[row]) for name in self.columns)
        known = self.labels[0] if len(self.labels) == 1 else zip(*self.labels, strict=True)
        return InputError(
            f"{self.name} is {label} in {data.row(row)}, which no usable training row had, so it "
            f"has no baseline hazard. The training data had {listed(known)}."
        )
