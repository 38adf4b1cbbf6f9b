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
        others = " For its other terms, call effect()." * bool(record.terms)
        raise InputError(f"The model has no fn() term.{others}")
    if name is None and len(names) == 1:
        return terms[names[0]]
    by_text = {"".join(known.split()): term for known, term in terms.items()}
    found = terms.get(name) or by_text.get("".join(name.split())) if isinstance(name, str) else None
    if found is None:
        raise InputError(
            f"term must be one of {listed(names, 10)}, not {shown(name)}." + suggestion(name, names)
        )
    return found


def term_effect(term: FittedTerm, grid: object = None) -> pd.Series:
    """A term's fitted function along its axis, or at the points of `grid`, in the user's unit."""
    profile, axis = term._term.profile(term._basis, grid)
    return pd.Series(profile.times(term._coef) / term._term.unit, axis, name=term.name)


@managed_threads()
def term_band(
    record: Record,
    uncertainty: AnyUncertainty,
    term: FittedTerm,
    level: float,
    *,
    simultaneous: bool = False,
    grid: object = None,
) -> pd.DataFrame:
    """The columns estimate, lower and upper, along the term's axis or at the points of `grid`."""
    posterior, (profile, axis) = uncertainty.adjusted, term._term.profile(term._basis, grid)
    reach = critical_value(level, posterior.freedom)
    band = posterior.band(record.bases, record.terms.index(term), profile)
    if simultaneous:
        reach = max(reach, float(np.quantile(band.maxima(), level)))
    columns = {
        "estimate": profile.times(term._coef),
        **_bounds(band.estimate, reach * band.error),
    }
    return pd.DataFrame(columns, axis) / term._term.unit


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
