"""The fitted model."""

import math
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common.checks import check_choice, check_flag
from ..compiled.threads import managed_threads
from ..errors import InputError, warn
from ..fitting.fitted_terms import FittedTerms
from ..fitting.record import Record
from ..formula.parsing import callers_scope
from ..inference.uncertainty import AnyUncertainty
from ..terms.fn import Slope
from . import effects, obstacles, prediction, questions
from .in_sample import InSample, cv_fitted, in_sample_link, in_sample_population, in_sample_values

if TYPE_CHECKING:  # These two, and `saving`, are imported on first use, for a quicker start.
    from .plots import Plots
    from .summary import Summary


def _as_sequence(grid: Any) -> Any:
    """Wrap a single point in a list, and pass anything else through."""
    return [grid] if np.isscalar(grid) or not (grid is None or np.iterable(grid)) else grid


def _warn_all(messages: list[str]) -> None:
    for message in messages:
        warn(message)


class Fit:
    """A fitted model, as `fit`, `fit_arrays` and `load` return it.

    In a multinomial model, whatever has one value for each row, scalar or point has a column for
    each class instead. So a Series becomes a DataFrame, and a DataFrame's columns get a second
    level.

    Attributes
    ----------
    formula, family : str
    intercept : float
        A Series for a multinomial model. A Cox model has none, and this is the constant that makes
        the training rows' log hazards average zero. An ordinal model's is 0.
    terms : dict of str to FittedTerm
        The penalised terms, by name: curves, smooths, random effects and ridge blocks. The slope
        of ``fn(X)`` is named ``X``, and wherever a term is asked for, either name will do.
        ``(x | g)`` gives two, ``(1 | g)`` and ``(0 + x | g)``. The key ``(x | g)`` gives both
        together, with their covariance in ``cov``.
    lam : float
        The strength of the scalars' penalty; 0 if none is penalised and none was given.
    objective, gap : float
        The minimised objective, and the duality gap, which bounds its excess over the optimum.
        Where the summary says "estimated gap", it is an estimate from the last Newton decrement.
    converged : bool
        Whether `gap` is within ``tol`` times the null model's objective.
    nobs : int
        The number of rows used.
    edf : float
        Effective degrees of freedom: the intercept, the slopes and the selected scalars.
    cv_error : float or None
        The cross-validated mean squared error, or mean deviance, of the chosen model.
    classes : list or None
        The response's class labels. Of a binomial response's two, the second is the event. An
        ordinal response's are in their order.
    thresholds : Series or None
        An ordinal model's cut points: logit P(y <= k) is threshold k minus the linear predictor.
    quantile : float or None
        The quantile that a quantile model fits.
    theta : float or None
        The negative binomial's size: the variance is ``mean + mean**2 / theta``.
    """

    def __init__(
        self, record: Record, uncertainty: AnyUncertainty, in_sample: InSample = None
    ) -> None:
        self._record, self._uncertainty, self._in_sample = record, uncertainty, in_sample
        self.formula, self.family = record.recipe.formula, record.family.name
        intercept, classes = record.model.intercept, record.class_index
        self.intercept: Any = (
            intercept if classes is None else pd.Series(intercept, classes, copy=True)
        )
        self.lam, self.edf, self.theta = record.lam, record.edf, record.family.distribution.theta
        terms = FittedTerms({term.name: term for term in record.terms})
        terms.correlated = record.correlated
        self.terms: Mapping[str, Any] = terms
        self.objective, self.gap, self.converged = record.objective, record.gap, record.converged
        self.nobs, self.cv_error = record.nobs, record.cv_error
        self.classes = record.recipe.response.classes
        self.quantile = record.family.distribution.quantile
        self.thresholds = effects.thresholds(record)

    @property
    def params(self) -> Any:
        """The scalars' coefficients, on the scale of the data."""
        return effects.coefficients(self._record)

    @property
    def selected(self) -> list[str]:
        """The names of the scalars with a non-zero coefficient."""
        names = self._record.recipe.scalars.names
        return [names[j] for j in np.flatnonzero(self._record.model.sizes)]

    @property
    def path(self) -> pd.DataFrame:
        """The regularisation path: a row for each lam, and a column for each scalar that enters.

        With very many scalars, or on Dask, an automatic path ends a few values of lam past the
        chosen one. A path that you give as ``lam`` is computed in full. Where `loglik` integrates
        the random effects out, all rows but the chosen one are at the joint mode, as the folds are.
        """
        return effects.coefficient_path(self._record)

    @property
    def l1_ratio(self) -> float:
        """The elastic net's weight on the lasso penalty: the one given, or the best of several."""
        return self._record.settings.l1_ratio

    @property
    def mu(self) -> float:
        """The smoothing parameter of the only functional term."""
        if len(self.terms) != 1:
            raise InputError(f"The model has {len(self.terms)} terms. Read fit.terms[name].mu.")
        return self._record.terms[0].mu

    @property
    def sigma(self) -> float:
        """The residual standard deviation, for the Gaussian family.

        Under precision or sampling weights it is that of a row of average weight. R's ``lm`` gives
        that of a weight of 1, which is this times the square root of the mean weight.
        """
        if not self._record.family.loss.quadratic:
            raise InputError(
                f"The {self.family} model has no noise level. Only a gaussian one has."
            )
        _warn_all(obstacles.for_dispersion(self._record, self._record.variance))
        return math.sqrt(self._record.variance)

    @property
    def dispersion(self) -> float:
        """The dispersion parameter: estimated for gaussian, gamma and poisson, and otherwise 1.

        It is Pearson's estimate, and a Poisson model's is at least 1. If the weights are rescaled
        to average 1, as the summary says, it is that of a row of average weight.
        """
        dispersion = self._uncertainty.selected.dispersion
        _warn_all(obstacles.for_dispersion(self._record, dispersion))
        return dispersion

    @property
    def r_squared(self) -> float:
        """The fraction of the variance explained; for other families, of the null deviance.

        For counts of trials it uses the deviance of the single trials, where R uses that of the
        rows. For a Cox model the deviance is minus twice the log partial likelihood.
        """
        return self._record.explained

    @property
    def loglik(self) -> float:
        """The log likelihood of the training rows at the fit, without the penalties.

        For a Cox model it is the partial likelihood. Random effects count at their fitted values
        in a Gaussian, Cox or quantile model, and are otherwise integrated out, as in ``glmer``.
        Weights count as given, unless the summary says that they are rescaled to average 1.
        """
        return self._record.known_loglik

    @property
    def aic(self) -> float:
        """``-2 * loglik + 2 * edf``. Unlike R's, it does not count a noise level or theta.

        Random effects that `loglik` integrates out count by their variances and correlations.
        """
        return self._record.aic

    @property
    def bic(self) -> float:
        """``-2 * loglik + log(n) * edf``, where n counts observations, or a Cox model's events.

        Each copy under a frequency weight is an observation, and so is each trial of
        ``cbind(successes, failures)``. R counts rows, and also a noise level or theta.
        """
        return self._record.bic

    @property
    def fitted(self) -> Any:
        """The fitted means of the rows used: a Series, or lazy if the data was in Dask."""
        return in_sample_values(self._record, self._in_sample, "fitted")

    @property
    def resid(self) -> Any:
        """The response minus `fitted`; for a Cox model, the martingale residuals."""
        return in_sample_values(self._record, self._in_sample, "resid")

    @property
    def cv_fitted(self) -> Any:
        """The out-of-fold predictions behind `cv_error`, like `fitted`; None if nothing was tuned.

        A row that several folds test gets their mean, and one that none tests gets NaN.
        """
        return cv_fitted(self._record, self._in_sample)

    @property
    def cv_errors(self) -> pd.DataFrame | None:
        """Cross-validated errors, a row per mu and a column per lam; None if nothing was tuned.

        With several curves each row is one combination tried.
        """
        validation = self._record.validation
        if validation is None:
            return None
        index = pd.Index(validation.mus[:, 0] if self.terms else [np.nan], name="mu")
        if len(self.terms) > 1:
            index = pd.MultiIndex.from_arrays(list(validation.mus.T), names=list(self.terms))
        return pd.DataFrame(
            validation.errors, index, pd.Index(validation.lams, name="lam"), copy=True
        )

    @property
    def pvalues(self) -> Any:
        """For each scalar, the two-sided p-value of no effect, by the method of `conf_int`."""
        return self._scalar_table(0.95)["pvalue"]

    @property
    def curve_pvalues(self) -> pd.Series:
        """For each of `terms`, the p-value of a test that it has no effect.

        Where no test can be made it is NaN, and a warning says why.
        """
        _warn_all(effects.untested_notes(self._record, self._uncertainty))
        return effects.term_pvalues(self._record, self._uncertainty)

    def slope(self, term: str | None = None, grid: Any = None) -> Any:
        """The slope function, in the grid's unit.

        ``np.trapezoid(curve * slope, grid)`` is the term's contribution to the linear predictor.
        Dates count in days, and times of day and durations in hours.

        Parameters
        ----------
        term : str, optional
            Needed only with several functional terms.
        grid : sequence or dict, optional
            Points within the domain. By default, those of the training curves. For a surface, a
            dict as in `effect`.

        Returns
        -------
        Series or DataFrame
            Indexed by the grid. ``image(X)`` gives a frame, row by column, and ``fn(X):s(z)`` one
            of point by value.
        """
        fitted_term = effects.find_term(self._record, term, effects.has_slope)
        return effects.term_effect(self._record, fitted_term, _as_sequence(grid))

    def slope_band(
        self, term: str | None = None, level: float = 0.95, simultaneous: bool = False
    ) -> pd.DataFrame:
        """A confidence band for the slope.

        Parameters
        ----------
        term : str, optional
            Needed only with several functional terms.
        level : float
        simultaneous : bool
            Cover the whole slope at once, rather than each point on average along the curve.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, indexed by the grid. The band is centred on `slope`, and allows
            for the choice of the kernel and of mu.
        """
        fitted_term = effects.find_term(self._record, term, effects.has_slope)
        band = effects.term_band(
            self._record, self._checked_uncertainty(), fitted_term, level, simultaneous=simultaneous
        )
        return band[["lower", "upper"]]

    def effect(self, term: str, grid: Any = None, level: float = 0.95) -> pd.DataFrame:
        """A term's partial effect on the linear predictor, with pointwise intervals.

        Parameters
        ----------
        term : str
            A key of `terms`. For ``gp``, whose effect has no axis, use `contributions`.
        grid : sequence or dict, optional
            Values for ``s``, levels of a random effect, columns of ``ridge``, or points of a
            slope. By default, the training range, or all of them. A surface takes a dict with
            points for either direction or both, such as ``{"value": [0, 10]}``.
        level : float

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``. A smooth averages zero over the training rows.
            ``af`` does so at each point. A surface is indexed by both of its directions.
            The effect of a column of ``ridge`` is per unit of that column.
        """
        fitted_term = effects.find_term(self._record, term)
        return effects.term_band(
            self._record, self._checked_uncertainty(), fitted_term, level, grid=_as_sequence(grid)
        )

    def integral(
        self, term: str | None = None, start: Any = None, stop: Any = None, level: float = 0.95
    ) -> Any:
        """The slope's integral: the effect of raising the curve by one over a range.

        It is often estimated far more precisely than the slope at any one point.

        Parameters
        ----------
        term : str, optional
            Needed only with several curves.
        start, stop : number, date or time, optional
            Points within the domain; by default, its ends. With ``integration="sum"``, the
            coefficients of the points from one to the other are added up, both included.
        level : float

        Returns
        -------
        Series
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, on the scale of the link.
        """
        fitted_term = effects.find_term(self._record, term, lambda each: isinstance(each, Slope))
        return questions.integral(
            self._record, self._checked_uncertainty(), fitted_term, (start, stop), level
        )

    def contrast(self, data: Any, reference: Any, level: float = 0.95) -> pd.DataFrame:
        """The difference in the linear predictor between each row and a reference row.

        ``np.exp`` of the estimate and its bounds is an odds, rate or hazard ratio.

        Parameters
        ----------
        data
            As for `predict`, but in memory.
        reference
            The same, with one row, or with one for each row of `data` in the same order. An offset
            in a column is part of the difference. One that the fit was given as an array is not.
        level : float

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, with the index of `data`.
            Scalars enter at their debiased estimates, so a contrast of one is its row of the
            summary, and may differ from a difference of predictions. Terms enter as in `effect`.
        """
        record, uncertainty = self._record, self._checked_uncertainty()
        return questions.contrast(record, uncertainty, data, reference, callers_scope(), level)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the debiased estimates behind `conf_int`.

        Returns
        -------
        DataFrame
            A row and a column for each scalar, or for each scalar and class. Where the summary
            says that results assume sparsity, only the controls, the scalars that all others are
            adjusted for, have covariances with each other. The other covariances are NaN.
        """
        covariance = questions.scalar_covariance(self._record, self._uncertainty)
        _warn_all(obstacles.for_scalars(self._record, self._uncertainty))
        return covariance

    def conf_int(self, level: float = 0.95, *, intercept: bool = False) -> pd.DataFrame:
        """Confidence intervals for all scalars, valid after selection and also with p > n.

        Parameters
        ----------
        level : float
        intercept : bool
            Put the intercept's interval first, in a row named ``Intercept``.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, centred on debiased estimates rather than on `params`. They
            are NaN for a scalar that is constant or collinear with others, and for an intercept
            that is aliased with scalars. A warning says why.
        """
        check_flag("intercept", intercept)
        table = self._scalar_table(level)[["lower", "upper"]]
        if not intercept:
            return table
        intercept_row = effects.intercept_interval(self._record, self._uncertainty, level)
        if self._uncertainty.adjusted.intercept_is_aliased:
            warn(obstacles.ALIASED_INTERCEPT)
        return pd.concat([intercept_row, table]) if len(table) else intercept_row

    def _scalar_table(self, level: float) -> pd.DataFrame:
        positions = np.arange(len(self._record.unpenalized))
        table = effects.scalar_table(self._record, self._uncertainty, positions, level)
        _warn_all(obstacles.for_scalars(self._record, self._uncertainty))
        return table

    def _checked_uncertainty(self) -> AnyUncertainty:
        """The uncertainty, with a warning if it has no usable standard errors."""
        _warn_all(obstacles.for_standard_errors(self._record, self._uncertainty))
        return self._uncertainty

    def predict(
        self, data: Any = None, *, scale: str = "response", offset: Any = None, random: bool = True
    ) -> Any:
        """Predict for each row of `data`, which needs no response.

        It warns of rows that lie very far outside the training data. `novelty` is more sensitive.

        Parameters
        ----------
        data : DataFrame, Polars, Arrow or Dask table, dict, or one row as a Series
            Curves may be on another grid over the same domain. By default, the training rows.
        scale : {"response", "link"}
            The mean, or the linear predictor. For a Cox model, the hazard relative to an average
            training row, or its log.
        offset : str or array_like, optional
            Needed if the fit was given ``offset=`` as an array.
        random : bool
            False leaves out the random effects, whose columns may then be absent. That predicts
            at the population level, where all random effects are zero.

        Returns
        -------
        Series
            With the index of `data`, and NaN where a row lacks a value. Lazy for a Dask frame.
        """
        predictor = prediction.Predictor.of(self._record, scale)
        check_flag("random", random)
        if data is not None:
            predictor = predictor if random else predictor.for_population()
            return predictor.on_data(data, callers_scope(), offset)
        if offset is not None:
            raise InputError("offset= goes with new data. The training rows have their own.")
        if not random and any(term.sd is not None for term in self._record.terms):
            return in_sample_population(self._record, self._in_sample, self._uncertainty, scale)
        if scale == "link":
            return in_sample_link(self._record, self._in_sample, self._uncertainty)
        return self.fitted

    @managed_threads()
    def novelty(self, data: Any) -> pd.DataFrame:
        """How far each row's curves are from the training curves.

        Parameters
        ----------
        data
            As for `predict`, but in memory. Only the terms with curves are read.

        Returns
        -------
        DataFrame
            ``leverage`` is Hotelling's T^2 on a curve's leading principal components. ``residual``
            is Q, the residual sum of squares, divided by the curve's total variance in training.
            Both add up over several curves. ``flagged`` says that one of them is too large, as it
            is for about 1% of new rows that are like the training rows.
        """
        return prediction.novelty(self._record, data, callers_scope())

    def _scorable(self, data: Any, offset: Any) -> prediction.ScorableRows:
        recipe, ranges = self._record.recipe, self._record.ranges
        return prediction.ScorableRows.of(recipe, data, callers_scope(), offset, ranges)

    def predict_arrays(
        self,
        X: Any,
        Z: Any = None,
        *,
        grid: Any = None,
        scale: str = "response",
        offset: Any = None,
    ) -> Any:
        """Predict from arrays laid out as for `fit_arrays`.

        Parameters
        ----------
        X : array_like of shape (n, T), a list or dict of them, or None
        Z : array_like of shape (n, p) or DataFrame, optional
            An array has the columns of `params`, in that order.
        grid : sequence, or a list or dict of them, optional
            Where the columns of `X` lie, if not on the training grid.
        scale, offset
            As for `predict`.

        Returns
        -------
        ndarray
            Lazy for Dask arrays.
        """
        predictor = prediction.Predictor.of(self._record, scale)
        return predictor.on_arrays(X, Z, grid, offset)

    @managed_threads()
    def predict_survival(self, data: Any, times: Any = None, *, offset: Any = None) -> pd.DataFrame:
        """For a Cox model, each row's survival probability at some times.

        Parameters
        ----------
        data, offset
            As for `predict`, but in memory, and with any strata. A row's predictors are taken to
            hold from time 0 on.
        times : number or sequence, optional
            By default, the times of the training events.

        Returns
        -------
        DataFrame
            With the index of `data`, and a column for each time.
        """
        return prediction.survival(self._record, data, callers_scope(), _as_sequence(times), offset)

    @managed_threads()
    def predict_interval(
        self, data: Any, level: float = 0.95, *, kind: str = "observation", offset: Any = None
    ) -> pd.DataFrame:
        """Intervals for each row of `data`, on the response scale.

        Parameters
        ----------
        data, offset
            As for `predict`, but in memory.
        level : float
        kind : {"observation", "mean"}
            For a new observation of average weight, or for its mean. Binomial, multinomial and
            Cox models have only the second.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, with the index of `data`.
        """
        check_choice("kind", kind, ["observation", "mean"])
        rows = self._scorable(data, offset)
        interval = prediction.mean_interval if kind == "mean" else prediction.observation_interval
        lower, upper = interval(self._record, self._uncertainty, rows.predictors, level)
        reasons = (
            obstacles.for_standard_errors if kind == "mean" else obstacles.for_prediction_intervals
        )
        _warn_all(reasons(self._record, self._uncertainty))
        return rows.frame(self._record, {"lower": lower, "upper": upper})

    def contributions(
        self, data: Any, *, offset: Any = None, centered: bool = False
    ) -> pd.DataFrame:
        """Each term's contribution to the linear predictor, for each row of `data`.

        Parameters
        ----------
        data, offset
            As for `predict`, but in memory.
        centered : bool
            Give each term's difference from its mean over the training rows, and add those means
            to ``Intercept``. Random effects and the offset stay as they are.

        Returns
        -------
        DataFrame
            ``Intercept``, ``fn(name)`` for each slope, each other of `terms`, each selected scalar
            term, and any ``offset``. A row adds up to ``predict(data, scale="link")``.
        """
        check_flag("centered", centered)
        return prediction.contributions(self._record, self._scorable(data, offset), centered)

    def summary(self, level: float = 0.95) -> "Summary":
        """A report of the fit, as text or notebook HTML, with its tables as frames.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.

        Returns
        -------
        Summary
        """
        from .summary import Summary

        return Summary(self._record, self._uncertainty, level)

    @property
    def plot(self) -> "Plots":
        """``fit.plot()`` draws all panels; ``fit.plot.slope(ax=ax)`` and the like draw one."""
        from .plots import Plots

        return Plots(self._record, self._uncertainty, self._in_sample)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, atomically, with no training rows and no pickle.

        Parameters
        ----------
        path : str or path
            `load` reads it back.
        """
        from ..saving.files import write

        write(path, [(self._record, self._uncertainty.settled())], None)

    def __getstate__(self) -> dict[str, Any]:
        from ..saving.pickles import FitParts, pickled_state

        parts = ("_record", "_uncertainty", "_in_sample", "terms")
        attributes = {name: value for name, value in vars(self).items() if name not in parts}
        return pickled_state(FitParts(self._record, self._uncertainty, self._in_sample, attributes))

    def __setstate__(self, state: dict[str, Any]) -> None:
        from ..saving.pickles import unpickled

        parts = unpickled(state)
        Fit.__init__(self, parts.record, parts.uncertainty, parts.in_sample)
        vars(self).update(parts.attributes)

    def __repr__(self) -> str:
        formula = self.formula if len(self.formula) <= 60 else self.formula[:57] + "..."
        facts = ", ".join([self.family, *self._sizes()])
        return f"<Fit {formula}: {facts}{'' if self.converged else ', not converged'}>"

    def _sizes(self) -> list[str]:
        parts = [f"{self.nobs:,} rows", f"edf {self.edf:.1f}"]
        if count := len(self._record.unpenalized):
            parts.append(f"{len(self.selected):,} of {count:,} scalars")
        return parts
