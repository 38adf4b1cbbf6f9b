"""Estimates with their intervals, as the frames that a fit, its summary and its plots show."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..compiled.threads import managed_threads
from ..errors import InputError, listed, shown, suggestion
from ..fitting.fitted_terms import FittedTerm, FittedTerms
from ..fitting.record import Record
from ..inference.by_class import along, linear_predictors
from ..inference.intervals import critical_value, two_sided_pvalues
from ..inference.posterior import Band, Posterior
from ..inference.thresholds import thresholds_at_origin
from ..inference.uncertainty import AnyUncertainty
from ..terms.basis import Basis, Profile
from ..terms.inputs import Inputs
from ..terms.term import Term

POINTS_AT_ONCE = 4096  # of a band. With a few hundred features, each array is some megabytes.
# A simultaneous band's reach is simulated at so many points, or twice as many of a surface.
SIMULATED_POINTS = 300


def has_slope(term: Term) -> bool:
    return term.has_slope


def find_term(
    record: Record, name: str | None, suits: Callable[[Term], bool] = lambda _: True
) -> FittedTerm:
    """The term of that name, among those that suit. None stands for the only one."""
    terms = FittedTerms({term.name: term for term in record.terms if suits(term._term)})
    names = list(terms)
    if not names:
        others = " For its other terms, call effect() or contrast()." * bool(record.terms)
        raise InputError(f"The model has no fn() term.{others}")
    if name is None and len(names) == 1:
        return terms[names[0]]
    if isinstance(name, str) and name not in terms:  # "X" finds image(X), if nothing else takes X.
        takers = [term for term in terms.values() if name in term._term.signal_names]
        name = takers[0].name if len(takers) == 1 else name
    if not isinstance(name, str) or name not in terms:
        raise InputError(
            f"term must be one of {listed(names, 10)}, not {shown(name)}." + suggestion(name, names)
        )
    return terms[name]


def by_column(record: Record, columns: Mapping[str, Array], index: pd.Index) -> pd.DataFrame:
    """A frame of these. Where they are (class, row), each is a column for every class."""
    response = record.recipe.response
    if all(np.ndim(values) < 2 for values in columns.values()) and record.class_index is None:
        return pd.DataFrame(columns, index)
    labels = pd.MultiIndex.from_product(
        [list(columns), pd.Index(response.classes, name=response.name)]
    )
    return pd.DataFrame(np.vstack(list(columns.values())).T, index, labels)


def term_effect(record: Record, term: FittedTerm, grid: object = None) -> pd.Series | pd.DataFrame:
    """A term's fitted function along its axis, or at the points of `grid`, in the user's unit."""
    profile, axis = term._term.profile(term._basis, term._grid_to_show(grid))
    values = profile.times(term._coef) / term._term.unit
    found = by_column(record, {term.name: values}, axis)[term.name]
    return found if axis.nlevels == 1 else _as_table(found)


def _as_table(surface: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """With the second direction as its columns, and any classes as a level below those."""
    first, second = surface.index.levels
    if isinstance(surface, pd.Series):
        return surface.unstack().reindex(first, columns=second)
    columns = pd.MultiIndex.from_product([second, surface.columns])
    return surface.unstack().swaplevel(axis=1).reindex(first, columns=columns)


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
    grid = term._grid_to_show(grid)
    joint, (profile, axis) = uncertainty.adjusted, term._term.profile(term._basis, grid)
    pointwise, family = critical_value(level, joint.residual_df), record.family
    j, places = record.terms.index(term), np.arange(len(axis))

    def band_at(some: Array, direction: Array, estimate: Array) -> Band:
        def profile_of(basis: Basis) -> Profile:
            whole = profile if basis is term._basis else term._term.profile(basis, grid)[0]
            return whole.take(some)

        if joint.ranef and j in joint.ranef.components:
            band = joint.level_band(j, profile.take(some).points, direction)
        else:
            own = along(joint, direction) if family.axes else joint
            band = own.band(record.bases, j, profile_of, whole=simultaneous)
        return band.about(estimate[some]) if joint.mixtures else band  # An old file keeps its own.

    def centre_and_spread(direction: Array, estimate: Array) -> Array:
        reach, parts = pointwise, np.array_split(places, 1 + len(places) // POINTS_AT_ONCE)
        if simultaneous and len(places):
            some = np.linspace(0, places[-1], SIMULATED_POINTS * axis.nlevels).round()
            maxima = band_at(np.unique(some).astype(np.int64), direction, estimate).maxima()
            reach = max(reach, float(np.quantile(maxima, level)))
        bands = (band_at(part, direction, estimate) for part in parts)
        return np.hstack([[band.estimate, reach * band.error] for band in bands])

    estimates = profile.times(term._coef)
    found = np.stack(
        list(map(centre_and_spread, family.contrasts, np.atleast_2d(estimates))), axis=1
    )
    found = found if family.axes else found[:, 0]
    columns = {"estimate": estimates, **_bounds(*found)}
    return by_column(record, columns, axis) / term._term.unit


def term_pvalues(record: Record, uncertainty: AnyUncertainty) -> pd.Series:
    names = [term.name for term in record.terms]
    return pd.Series([test.pvalue for test in uncertainty.tests], names, float, name="pvalue")


def untested(record: Record, uncertainty: AnyUncertainty) -> list[str]:
    """A sentence on each term that has no p-value."""
    pairs = zip(record.terms, uncertainty.tests, strict=True)
    return [f"{term.label} has no test: {test.obstacle}." for term, test in pairs if test.obstacle]


def coefficients(record: Record) -> pd.Series | pd.DataFrame:
    params, names = record.model.params, record.recipe.scalars.names
    if record.class_index is None:
        return pd.Series(params, names, copy=True)
    return pd.DataFrame(params.T, names, record.class_index, copy=True)


def coefficient_path(record: Record) -> pd.DataFrame:
    path, classes = record.path, record.class_index
    lams, names = pd.Index(path.lams, name="lam"), coefficients(record).index[path.scalars]
    if classes is None:
        return pd.DataFrame(path.coefs, lams, names, copy=True)
    if path.by_class is None:
        raise InputError("This fit was saved without each class's path. Fit it again.")
    columns = pd.MultiIndex.from_product([names, classes])
    return pd.DataFrame(path.by_class.mT.reshape(len(lams), -1), lams, columns, copy=True)


def group_table(record: Record, uncertainty: AnyUncertainty, most: int) -> pd.DataFrame:
    """For all groups of scalars or, if there are more than `most`, for those that were selected."""
    groups, sizes = record.scalar_groups, record.model.sizes
    selected = np.array([sizes[members].any() for members in groups.values()], bool)
    table = pd.DataFrame(
        {"columns": list(map(len, groups.values())), "selected": selected}, list(groups)
    )
    shown = np.flatnonzero(selected | (len(groups) <= most))
    residual_df, pvalues = uncertainty.group_tests(shown).T
    return table.iloc[shown].assign(df=residual_df.astype(np.int64), pvalue=pvalues)


def scalar_table(
    record: Record, uncertainty: AnyUncertainty, positions: Array, level: float
) -> pd.DataFrame:
    """For some scalars: the coefficient, and the debiased one with its error, interval and test."""
    reach = critical_value(level, uncertainty.residual_df)
    estimate, error = uncertainty.scalars(positions).T.swapaxes(0, -2)
    pvalues = two_sided_pvalues(estimate, error, uncertainty.residual_df)
    columns = {"coef": record.model.params[..., positions], "debiased": estimate, "se": error}
    columns |= _bounds(estimate, reach * error) | {"pvalue": pvalues}
    return by_column(record, columns, coefficients(record).index[positions])


def _variance_outside_at_origin(record: Record, posterior: Posterior) -> float:
    """What a slope's basis leaves out matters here: a curve of zeros is far from the others."""
    outside = sum(
        posterior.term_variance(j, term._basis, Inputs(np.zeros((1, term._term.width)))).item()
        for j, term in enumerate(record.terms)
        if term._term.has_slope
    )
    omitted = posterior.omitted
    return float(outside + (omitted.means**2 @ omitted.variances if omitted else 0.0))


def thresholds(record: Record) -> pd.Series | None:
    if (values := record.family.distribution.thresholds) is None:
        return None
    names = [f"{lower}|{upper}" for lower, upper in pairwise(record.recipe.response.classes or ())]
    return pd.Series(values, names, copy=True)


@managed_threads()
def threshold_table(
    record: Record, uncertainty: AnyUncertainty, level: float
) -> pd.DataFrame | None:
    """As for the scalars, but with no test: no value of a threshold means no effect."""
    if (fitted := thresholds(record)) is None:
        return None
    joint = uncertainty.adjusted
    estimate, variance = thresholds_at_origin(joint, _variance_outside_at_origin(record, joint))
    error = np.sqrt(variance) * (np.nan if joint.intercept_is_aliased else 1.0)
    bounds = _bounds(estimate, critical_value(level, joint.residual_df) * error)
    return pd.DataFrame({"coef": fitted, "debiased": estimate, "se": error} | bounds)


@managed_threads()
def intercept_interval(record: Record, uncertainty: AnyUncertainty, level: float) -> pd.DataFrame:
    """One row with the columns lower and upper: the linear predictor where all else adds zero."""
    if not (record.recipe.intercept and record.family.loss.has_level):
        instead = " Its thresholds are in summary().thresholds." * record.family.loss.has_thresholds
        raise InputError(f"The model has no intercept.{instead}")
    joint, family = uncertainty.adjusted, record.family
    first = along(joint, np.eye(family.loss.n_eta)[0]) if family.axes else joint
    outside = _variance_outside_at_origin(record, first)
    if family.axes:
        contrasts = family.contrasts
        (values,), (covariance,) = linear_predictors(joint, -first.centre[None])
        own = np.vecdot(contrasts @ (covariance + outside * np.eye(family.loss.n_eta)), contrasts)
        centre, variance = (contrasts @ values)[:, None], own[:, None]
    else:
        centre = np.array([joint.level - joint.centre @ joint.coef])
        variance = (
            joint.level_variance + joint.covariance.times(joint.centre) @ joint.centre + outside
        )
    spread = critical_value(level, joint.residual_df) * np.sqrt(np.maximum(variance, 0))
    spread *= np.nan if joint.intercept_is_aliased else 1.0
    return by_column(record, _bounds(centre, spread), pd.Index(["Intercept"]))


def _bounds(centre: Array, spread: Array) -> dict[str, Array]:
    return {"lower": centre - spread, "upper": centre + spread}
