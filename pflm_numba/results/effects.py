"""Estimates with their intervals, as the frames that a fit, its summary and its plots show."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..compiled.threads import managed_threads
from ..errors import InputError, listed, shown, suggestion
from ..inference.intervals import critical_value, two_sided_pvalues
from ..inference.uncertainty import AnyUncertainty
from ..record import FittedTerm, Record
from ..terms.term import Term


def find_term(record: Record, name: str | None, kind: type[Term] = Term) -> FittedTerm:
    """The term of that name and kind. None stands for the only one."""
    terms = {term.name: term for term in record.terms if isinstance(term._term, kind)}
    names = list(terms)
    if not names:
        raise InputError("The model has no fn() term.")
    if name not in names and (name is not None or len(names) > 1):
        raise InputError(
            f"term must be one of {listed(names, 10)}, not {shown(name)}." + suggestion(name, names)
        )
    return terms[names[0] if name is None else name]


def term_effect(term: FittedTerm) -> pd.Series:
    """A term's fitted function along its axis, in the user's unit."""
    values = term._coef @ term._basis.profile().values
    return pd.Series(values / term._term.unit, term._term.axis(term._basis), name=term.name)


@managed_threads()
def term_band(
    record: Record, uncertainty: AnyUncertainty, term: FittedTerm, level: float, simultaneous: bool
) -> pd.DataFrame:
    """The columns lower and upper, along the term's axis."""
    posterior = uncertainty.adjusted
    reach = critical_value(level, posterior.freedom)
    band = posterior.band(record.bases, record.terms.index(term))
    if simultaneous:
        reach = max(reach, float(np.quantile(band.maxima, level)))
    bounds = _bounds(band.estimate, reach * band.error)
    return pd.DataFrame(bounds, term._term.axis(term._basis)) / term._term.unit


def term_pvalues(record: Record, uncertainty: AnyUncertainty) -> pd.Series:
    names = [term.name for term in record.terms]
    return pd.Series(uncertainty.pvalues, names, float, name="pvalue")


def coefficients(record: Record) -> pd.Series:
    return pd.Series(record.model.params, record.recipe.scalars.names, copy=True)


def scalar_table(
    record: Record, uncertainty: AnyUncertainty, positions: Array, level: float
) -> pd.DataFrame:
    """For some scalars: the coefficient, and the debiased one with its error, interval and test."""
    reach = critical_value(level, uncertainty.freedom)
    estimate, error = uncertainty.scalars(positions).T
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = two_sided_pvalues(estimate / error, uncertainty.freedom)
    table = coefficients(record).iloc[positions].to_frame("coef")
    return table.assign(
        debiased=estimate, se=error, **_bounds(estimate, reach * error), pvalue=pvalues
    )


def _bounds(centre: Array, spread: Array) -> dict[str, Array]:
    return {"lower": centre - spread, "upper": centre + spread}
