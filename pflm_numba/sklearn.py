"""Estimators for scikit-learn, which this module needs installed."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    _check_sample_weight,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from . import api
from .arrays import Array
from .errors import InputError
from .frames.dataset import as_dataset, is_fdatagrid

__all__ = ["PFLMClassifier", "PFLMRegressor"]

_OWN_PARAMETERS = ("formula", "curves", "grid", "intercept")


class _Estimator(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        formula: str | None = None,
        *,
        curves: Any = None,
        grid: Any = None,
        intercept: bool = True,
        mu: Any = None,
        lam: Any = None,
        kernel: Any = "auto",
        sketch: Any = None,
        sketch_size: Any = "auto",
        solver: str = "cd",
        criterion: str = "auto",
        cv: Any = 5,
        rule: str = "min",
        standardize: bool = True,
        unpenalized: Any = (),
        penalty: str = "lasso",
        missing: str = "warn",
        tol: float = 1e-6,
        max_iter: int = 10_000,
        random_state: Any = 0,
        progress: Any = False,
    ) -> None:
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.formula is not None or self.curves is not None
        return tags

    def _validated(self, X: Any, *, reset: bool) -> Any:
        if self.formula is not None:
            frame = (
                pd.DataFrame(X).add_prefix("x") if type(X) is np.ndarray else as_dataset(X).frame
            )
            if reset:
                validate_data(self, frame.rename(columns=str), skip_check_array=True)
            return frame
        if is_fdatagrid(X):
            return X
        finite = "allow-nan" if self.curves is not None else True
        checks = {"ensure_all_finite": finite, "ensure_min_samples": 1 + reset}
        return validate_data(self, X, dtype=[np.float64, np.float32], reset=reset, **checks)

    def _split(self, X: Any) -> tuple[Any, Any]:
        """The curves and the scalars among the columns."""
        if is_fdatagrid(X) or self.curves is None:
            return (X, None) if is_fdatagrid(X) else (None, X)
        several = isinstance(self.curves, list | tuple) and not any(map(np.isscalar, self.curves))
        everything, given = np.arange(X.shape[1]), self.curves if several else [self.curves]
        try:
            runs = [everything[own if isinstance(own, slice) else list(own)] for own in given]
        except (IndexError, TypeError) as error:
            raise InputError(f"curves must be a slice or column positions: {error}") from None
        curves, rest = [X[:, run] for run in runs], np.setdiff1d(everything, np.concatenate(runs))
        scalars = X[:, rest] if len(rest) else None
        return curves if several else curves[0], scalars

    def _fit(self, X: Any, y: Array, sample_weight: Any, groups: Any, family: str) -> Self:
        options = {k: v for k, v in self.get_params(deep=False).items() if k not in _OWN_PARAMETERS}
        options |= {"family": family, "groups": None if groups is None else np.asarray(groups)}
        if sample_weight is not None:
            options["weights"] = _check_sample_weight(sample_weight, y)
            if not options["weights"].any():
                raise InputError("Every sample weight is zero; at least one must be above it.")
        X = self._validated(X, reset=True)
        if self.formula is None:
            self.fit_ = api.fit_arrays(
                y, *self._split(X), grid=self.grid, intercept=self.intercept, **options
            )
        elif self.curves is not None or self.grid is not None or "~" in self.formula:
            raise InputError(
                "formula is a right-hand side, such as 'fn(X) + z', and replaces curves and grid."
            )
        else:
            text = f"`(y)` ~ {self.formula}{'' if self.intercept else ' - 1'}"
            self.fit_ = api.fit(text, X.assign(**{"(y)": y}), **options)
        self.coef_, self.intercept_ = self.fit_.params.to_numpy(), self.fit_.intercept
        self.n_iter_ = len(self.fit_._record.path.lams)
        return self

    def _predict(self, X: Any, scale: str) -> Array:
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        if self.formula is None:
            return np.asarray(self.fit_.predict_arrays(*self._split(X), scale=scale))
        return np.asarray(self.fit_.predict(X, scale=scale))


def _target(y: Any) -> Array:
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    values: Array = column_or_1d(y, warn=True)
    if pd.isna(values).any() or (values.dtype.kind == "f" and np.isinf(values).any()):
        raise InputError("Input y contains NaN or infinity. Drop those rows.")
    return values


class PFLMRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """The partially functional linear model as a scikit-learn regressor.

    Parameters
    ----------
    formula : str, optional
        A right-hand side, such as ``"fn(nir) + water"``, for a DataFrame `X`. An array's columns
        are named ``x0``, ``x1``, ... Inside a search it can use ``np``, but not your variables.
    curves : slice or sequence of int, or a list of them, optional
        Instead of `formula`: the columns of each curve. All other columns are scalars. An
        FDataGrid is one curve without this.
    grid, intercept
        As for `fit_arrays`.
    mu, lam, kernel, sketch, sketch_size, solver, criterion, cv, rule, standardize
        As for `fit`, as are the rest.

    Attributes
    ----------
    fit_ : Fit
        For slopes, intervals and the summary.
    coef_ : ndarray
        The scalars' coefficients.
    intercept_ : float
    n_iter_ : int
        The number of values of `lam` on the final path.

    Examples
    --------
    >>> import pflm_numba as pflm
    >>> data, _ = pflm.datasets.simulate(300, p=5, points=50)
    >>> X, y = data.drop(columns="y"), data.y
    >>> PFLMRegressor("fn(X) + .").fit(X, y).score(X, y) > 0.4
    True
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit, with optional weights and groups of dependent rows. Returns the estimator."""
        return self._fit(X, _target(y), sample_weight, groups, "gaussian")

    def predict(self, X: Any) -> Array:
        """The predicted response of each row."""
        return self._predict(X, "response")


class PFLMClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """The binomial model as a scikit-learn classifier for two classes.

    It takes the parameters of `PFLMRegressor` and has its attributes.

    Attributes
    ----------
    classes_ : ndarray
        The two labels. The second is the event.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit, with optional weights and groups of dependent rows. Returns the estimator."""
        labels = _target(y)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) != 2:
            raise InputError(
                f"Only binary classification is supported. y has {len(self.classes_)} class(es)."
            )
        return self._fit(X, codes, sample_weight, groups, "binomial")

    def decision_function(self, X: Any) -> Array:
        """The log odds of the second class."""
        return self._predict(X, "link")

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, in the order of `classes_`."""
        event = self._predict(X, "response")
        return np.column_stack([1 - event, event])

    def predict(self, X: Any) -> Array:
        """The more probable class of each row."""
        odds = self.decision_function(X)
        for i in np.flatnonzero(np.isnan(odds))[:1]:
            raise InputError(
                f"Row {i} lacks a value, so it has no class. Impute it or drop the row."
            )
        return np.asarray(self.classes_[(odds > 0).astype(np.int64)])
