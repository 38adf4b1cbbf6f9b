"""How the kind of weights sets the effective sample size."""

from dataclasses import dataclass

from ..errors import warn
from ..families.interface import Family


def is_absolute(kind: str, family: Family) -> bool:
    """Whether the scale of the weights matters. If not, they are rescaled to average 1."""
    # The scale of precisions cancels only where that of the noise is estimated.
    return kind == "frequency" or (kind == "precision" and not family.distribution.free_scale)


@dataclass(frozen=True)
class Weighting:
    kind: str  # as the option `weight_kind`
    total: float  # the sum of the weights as given

    def observations(self, rows: int) -> float:
        """How many independent values there are to count degrees of freedom from."""
        return self.total if self.kind == "frequency" else rows

    def effective_size(self, rows: int, family: Family) -> float:
        """The effective number of observations: a mean's variance is one row's divided by it."""
        return self.total if is_absolute(self.kind, family) else rows

    def warn_if_doubtful(self, rows: int, family: Family, asked: str, *, weighted: bool) -> None:
        """`asked` is the option `weight_kind`, and `weighted` whether any weight is not 1."""
        if weighted and asked == "auto" and self.kind == "frequency":
            warn(
                "The weights multiply each row's trials, as in R, so their scale sets the width "
                'of the intervals. Pass weight_kind="frequency" if they do count rows, or '
                '"sampling" for a survey.'
            )
        if weighted and self.kind == "auto" and not family.distribution.free_scale:
            warn(
                f"In a {family.name} model the scale of the weights matters, but they were "
                'rescaled to average 1, so intervals may be far off. Pass weight_kind="frequency" '
                'if they count rows, "precision" for exposures, or "sampling" for a survey.'
            )
        if self.kind == "frequency" and self.total < rows and not family.reading.takes_rates:
            warn(
                f"The frequency weights count {self.total:g} observations in {rows:,} rows, so "
                "intervals are as wide as for that few. Give counts, or another weight_kind."
            )
