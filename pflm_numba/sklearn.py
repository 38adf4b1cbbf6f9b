"""Estimators for scikit-learn, which this module needs installed."""

import copy
import re
import traceback
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.preprocessing import LabelEncoder
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    _check_sample_weight,
    check_array,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from . import api
from .common.arrays import Array, Matrix
from .common.checks import check_choice
from .design.options import Penalties, Seed, parse_options
from .errors import InputError, listed, warn
from .families import FAMILIES
from .fitting.record import Record
from .frames.columns import holds_curves, levels
from .frames.containers import converted, unindexed
from .frames.coordinates import is_data_array
from .frames.sparse_columns import (
    FILL_HINT,
    fill_warnings,
    fills_with_nan,
    is_sparse,
    sparse_block,
    unfilled_rows,
)
from .frames.tables import (
    SparseColumns,
    Table,
    as_matrix,
    as_table,
    has_labels,
    is_fdatagrid,
    name_of,
    sparse_numbers,
    with_columns,
    without_single_channel,
)
from .recipe.by_position import (
    Positions,
    by_coordinates,
    counted_names,
    in_training_order,
    labels_of,
    warn_if_numbered,
)
from .results.prediction import Predictor
from .results.several import SeveralFits
from .terms.curve_basis import Integrals
from .terms.fn import Slope
from .terms.kernels import Kernel

__all__ = ["PFLMClassifier", "PFLMRegressor"]

_OWN_PARAMETERS = ("formula", "curves", "grid", "intercept", "weight_kind")
_FOR_NUMBERS = [
    name for name, each in FAMILIES.items() if not (each.reading.has_classes or each.reading.call)
]
_DOT = re.compile(r"(?<![\w.`])\.(?![\w.])")
_PLACE = re.compile(r"x\d+")  # what a formula calls the columns of an array


class _Estimator(BaseEstimator):  # type: ignore[misc]
    # What estimators that were pickled without these get.
    weight_kind, l1_ratio, penalty_factor, family, quantile = "auto", 1.0, None, None, 0.5
    _labels: pd.Index | None = None
    _has_coordinates = False  # X was a DataArray of two dimensions, whose labels are `_labels`
    _is_one_curve = False  # X was a curve for each row, without `curves` to say so

    def __init__(
        self,
        formula: str | None = None,
        *,
        curves: Any = None,
        grid: Any = None,
        intercept: bool = True,
        mu: Penalties = None,
        lam: Penalties = None,
        kernel: Kernel = "auto",
        sketch: str | Array | None = None,
        sketch_size: int | str = "auto",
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
        random_state: Seed = 0,
        progress: bool | str = False,
        weight_kind: str = "auto",
        l1_ratio: float | Sequence[float] = 1.0,
        penalty_factor: Any = None,
        family: str | None = None,
        quantile: float = 0.5,
    ) -> None:
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = (
            self.formula is not None or self.curves is not None or self.missing == "mean"
        )
        tags.input_tags.sparse = True
        return tags

    def _converted(self, X: Any) -> Any:
        if self.formula is not None:
            return converted(X)
        # The coordinates of an xarray's curves are their labels.
        return as_matrix(X) if hasattr(X, "dims") and self.curves is not None else _as_channel(X)

    def _validated(self, X: Any, *, reset: bool) -> Any:
        """An FDataGrid or images as they are; for a formula, a table; else a matrix of numbers."""
        if isinstance(X, list | tuple) and X and getattr(X[0], "ndim", 0) == 2:
            X = as_matrix(X)
        X = X if self.curves is None else without_single_channel(X)
        if _is_one_term(X):
            return X
        table = hasattr(X, "columns") or (isinstance(X, Mapping) and not issparse(X))
        if self.formula is not None and table:
            data = as_table(X)
            if reset:
                validate_data(self, data.frame.set_axis(data.names, axis=1), skip_check_array=True)
            # A formula finds its columns by name, so only a table with no names is measured.
            elif not has_labels(data.frame.columns) and len(data.names) != self.n_features_in_:
                validate_data(self, data.frame, reset=False, skip_check_array=True)
            return data
        mixed = self.formula is not None and _has_text(X)
        allow_nan = self.__sklearn_tags__().input_tags.allow_nan
        checks = {
            "accept_sparse": "csc",
            "dtype": None if mixed else [np.float64, np.float32],
            "ensure_all_finite": "allow-nan" if allow_nan else True,
            "ensure_min_samples": 1 + reset,
        }
        if isinstance(X, pd.DataFrame) and any(map(is_sparse, X.dtypes)):
            # scikit-learn would make some such frames dense, and ignore the others' fill values.
            validate_data(self, X, reset=reset, skip_check_array=True)
            values = check_array(_sparse_matrix(X, allow_nan), input_name="X", **checks)
        else:
            X = sparse_numbers(X) if issparse(X) and X.ndim == 2 else X
            values = validate_data(self, X, reset=reset, **checks)
        if self.formula is None:
            return values
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(values.shape[1])])
        if issparse(values):
            rows = pd.DataFrame(index=pd.RangeIndex(values.shape[0]))
            return Table(rows, {}, sparse=SparseColumns(values, list(names)))
        return as_table(pd.DataFrame(values, columns=names, copy=False))

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None,
        groups: ArrayLike | None,
        family: str,
    ) -> Self:
        options = {k: v for k, v in self.get_params(deep=False).items() if k not in _OWN_PARAMETERS}
        options |= {
            "family": family,
            "groups": None if groups is None else np.asarray(converted(groups)),
        }
        if sample_weight is not None:
            options["weights"] = _check_sample_weight(converted(sample_weight), y)
            options["weight_kind"] = self.weight_kind
            if not options["weights"].any():
                raise InputError("Every sample weight is zero; at least one must be above it.")
        flat = without_single_channel(X) if is_data_array(X) else X
        self._has_coordinates = is_data_array(flat, 2)
        X = self._converted(X)
        self._labels = labels_of(as_matrix(flat) if self._has_coordinates else X)
        data = self._validated(X, reset=True)
        self._is_one_curve = _are_images(data) and 1 in data.shape[1:]
        if hasattr(self, "coef_"):
            del self.coef_
        if self.formula is None:
            self._fit_positions(data, labels_of(X), y, options)
        else:
            self._fit_formula(data, y, options)
        self.intercept_ = self._stacked(lambda record: copy.copy(record.model.intercept))
        self.n_iter_ = int(np.max(self._stacked(lambda record: len(record.path.lams))))
        return self

    @property
    def _records(self) -> list[Record]:
        fits = self.fit_._tolerant.values() if isinstance(self.fit_, SeveralFits) else [self.fit_]
        return [fit._record for fit in fits]

    def _stacked(self, read: Callable[[Record], Any]) -> Any:
        """With a first axis for the responses, if there are several."""
        found = list(map(read, self._records))
        return np.array(found) if isinstance(self.fit_, SeveralFits) else found[0]

    def _fit_positions(
        self, X: Any, labels: pd.Index | None, y: Any, options: dict[str, Any]
    ) -> None:
        if _are_images(X) and not self._is_one_curve:
            if self.curves is not None:
                raise InputError("A three-dimensional X is one image for each row. Drop curves.")
            self.fit_ = api.fit_arrays(y, X, grid=self.grid, intercept=self.intercept, **options)
            return
        if hasattr(X, "dims"):
            frame = pd.DataFrame(as_matrix(without_single_channel(X)))
            X, labels = frame.to_numpy(), labels_of(frame)
        if is_fdatagrid(X):
            curves, scalars, width = X, None, X.data_matrix.shape[1]
            positions = Positions.of(slice(None), width)
        else:
            X, chosen = (
                without_single_channel(X),
                slice(None) if self._is_one_curve else self.curves,
            )
            positions, width = Positions.of(chosen, X.shape[1]), X.shape[1]
            curves, scalars = positions.take_curves(X, labels), positions.take_scalars(X, labels)
        if isinstance(scalars, pd.DataFrame | SparseColumns):
            names = list(map(name_of, scalars.columns))
            options["unpenalized"] = counted_names(self.unpenalized, names)
        self.fit_ = api.fit_arrays(
            y, curves, scalars, grid=self.grid, intercept=self.intercept, **options
        )
        self._line_up(positions.runs, positions.scalars, width)
        if self.curves is None and curves is None:
            warn_if_numbered(range(width) if labels is None else labels)

    def _fit_formula(self, data: Table, y: Any, options: dict[str, Any]) -> None:
        if self.curves is not None or self.grid is not None or "~" in self.formula:
            raise InputError(
                "formula is a right-hand side, such as 'fn(X) + z', and replaces curves and grid."
            )
        if _is_one_term(data):
            raise InputError("An FDataGrid, or an array of images, needs no formula. Drop formula.")
        if len(y) != len(data):
            raise InputError(f"X has {len(data)} samples, but y has {len(y)}.")
        columns, left = {"(y)": y}, "`(y)`"
        if y.ndim > 1:
            columns = {f"({name})": y.iloc[:, k].to_numpy() for k, name in enumerate(y.columns)}
            left = f"cbind({', '.join(f'`{name}`' for name in columns)})"
        text = f"{left} ~ {self.formula}{'' if self.intercept else ' - 1'}"
        joined = Table(with_columns(data.frame, columns), data.blocks, data.indexed, data.sparse)
        # No scope: whoever called may hold the training X, or what an earlier step has replaced.
        self.fit_ = api.fit_in_scope(text, joined, {}, parse_options(options))
        recipe = self._records[0].recipe
        if not recipe.terms and _DOT.search(self.formula):
            warn_if_numbered(recipe.scalars.plain)
        terms = [written.term for written in recipe.terms]
        runs = [
            term.curve.source.columns or []
            if isinstance(term, Slope) and not term.curve.transforms
            else []
            for term in terms
        ]
        in_columns = all(run and all(name in data for name in run) for run in runs)
        if in_columns and not recipe.all_encodings and not data.blocks:
            places = [data.positions_of(run) for run in runs]
            self._line_up(places, data.positions_of(recipe.scalars.plain), len(data.names))

    def _line_up(self, runs: list[Array], scalars: Array, width: int) -> None:
        """Set `coef_` to what each column of X is multiplied by."""

        def line_up(record: Record) -> Array:
            coef = np.zeros((*record.model.params.shape[:-1], width))
            coef[..., scalars] = record.model.params
            for run, term in zip(runs, record.terms, strict=True):
                assert isinstance(term._term, Slope) and isinstance(term._basis, Integrals)
                ascending = run[np.argsort(term._term.curve.source.grid.values)]
                scales = 1.0 if term._term.scales is None else term._term.scales
                coef[..., ascending] += term._coef @ term._basis.weighted.T * scales
            return coef

        self.coef_ = self._stacked(line_up)

    def _by_coordinates(self, X: Any) -> Any:
        """scikit-learn ignores a DataArray's labels, in training and afterwards."""
        X = without_single_channel(X) if is_data_array(X, 3) else X
        if not is_data_array(X, 2) and not (self._has_coordinates and isinstance(X, pd.DataFrame)):
            return X
        if self.formula is not None and any(
            map(_PLACE.fullmatch, map(str, getattr(X, "columns", ())))
        ):
            return X
        found = by_coordinates(X, self._labels)
        # Names reach scikit-learn only if they did in training.
        return found if hasattr(self, "feature_names_in_") else np.asarray(found)

    def _predict(self, X: Any, scale: str) -> Array:
        check_is_fitted(self)
        X = self._converted(X if self._is_one_curve else self._by_coordinates(X))
        if self._is_one_curve:
            X = as_matrix(X) if isinstance(X, list | tuple) else X
            return np.asarray(self.fit_.predict_arrays(X, scale=scale))
        data = self._validated(
            X if self._records[0].terms else without_single_channel(X), reset=False
        )
        if self.formula is not None:
            found = self._stacked(
                lambda record: Predictor.of(record, scale).on_data(data, {}, None)
            )
            return np.asarray(found.T if isinstance(self.fit_, SeveralFits) else found)
        if _is_one_term(data):
            return np.asarray(self.fit_.predict_arrays(data, scale=scale))
        data = in_training_order(data, labels_of(X), self._labels)
        positions = Positions.of(self.curves, data.shape[1])
        curves, scalars = positions.take_curves(data, None), positions.take_scalars(data, None)
        return np.asarray(self.fit_.predict_arrays(curves, scalars, scale=scale))


def _as_channel(X: Any) -> Any:
    """A column of lists as curves of shape (n, 1, T), since a matrix would be taken as scalars."""
    values = converted(X)
    if isinstance(values, pd.Series) and holds_curves(values):
        if all(isinstance(cell, list | np.ndarray) for cell in values):
            values = as_matrix(values.tolist())
    elif values is X:
        return X
    return values[:, None] if isinstance(values, np.ndarray) and values.ndim == 2 else values


def _are_images(X: Any) -> bool:
    return (isinstance(X, np.ndarray) or hasattr(X, "dims")) and getattr(X, "ndim", 0) == 3


def _is_one_term(X: Any) -> bool:
    return is_fdatagrid(X) or _are_images(X)


def _sparse_matrix(frame: pd.DataFrame, allow_nan: bool) -> Matrix:
    data = as_table(frame)
    for j, dtype in enumerate(() if allow_nan else data.dtypes):
        if fills_with_nan(dtype) and unfilled_rows(data, j).any():
            raise InputError(f"Input X contains NaN, in column {data.names[j]!r}. {FILL_HINT}")
    for doubt in islice(fill_warnings(data, data.names), 1):
        warn(doubt)
    return sparse_block(data, np.arange(len(data.names)), store_missing=True)


def _has_text(X: ArrayLike) -> bool:
    kind = getattr(getattr(X, "dtype", None), "kind", "f")
    return kind == "U" or (kind == "O" and any(isinstance(cell, str) for cell in np.ravel(X)))


def _target(y: Any) -> Array:
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    if getattr(getattr(y, "dtype", None), "names", None):
        raise InputError("y is a structured array. For survival, use pflm.fit or pflm.fit_arrays.")
    values: Array = column_or_1d(y, warn=True)
    if pd.isna(values).any() or (values.dtype.kind == "f" and np.isinf(values).any()):
        raise InputError("Input y contains NaN or infinity. Drop those rows.")
    return values


def _targets(y: Any) -> Array | pd.DataFrame:
    """One response, or a frame of several, any of which a row may lack."""
    if (
        issparse(y)
        or np.ndim(values := y if hasattr(y, "shape") else np.asarray(y)) != 2
        or values.shape[1] < 2
    ):
        return _target(y)
    numbers = check_array(y, input_name="y", ensure_all_finite="allow-nan")
    names = list(map(name_of, getattr(y, "columns", ())))
    if len(set(names)) < numbers.shape[1] or "`" in "".join(names):
        names = [f"y{k + 1}" for k in range(numbers.shape[1])]
    return unindexed(pd.DataFrame(numbers, columns=names))


class PFLMRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """The partially functional linear model as a scikit-learn regressor.

    Parameters
    ----------
    formula : str, optional
        A right-hand side, such as ``"fn(nir) + water"``, for a DataFrame `X`. An array's columns
        are named ``x0``, ``x1``, ... It can use ``np``, but never your variables.
    curves : slice or sequence of int, or a list of them, optional
        Instead of `formula`: the columns of each curve. All other columns are scalars. An
        FDataGrid, a column of lists, or an array of shape (n, 1, T) is one curve without this. A
        frame's labels give the grid and the names.
    grid, intercept
        As for `fit_arrays`.
    mu, lam, kernel, sketch, sketch_size, solver, criterion, cv, rule, standardize
        As for `fit`, as are the rest. `family` may be any for a number, such as "quantile". With
        the Gaussian one, `y` may have a column for each of several responses.
        `weight_kind` says what a `sample_weight` is.

    Attributes
    ----------
    fit_ : Fit
        For slopes, intervals and the summary.
    coef_ : ndarray
        What each column of `X` is multiplied by, curves' columns too. Absent if the formula
        encodes or transforms columns. The scalars' coefficients by name are in ``fit_.params``.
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

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit, with optional weights and groups of dependent rows. Returns the estimator."""
        family = "gaussian" if self.family is None else self.family
        check_choice("family", family, _FOR_NUMBERS)
        y = converted(y)
        targets = _targets(y) if FAMILIES[family].reading.several else _target(y)
        return self._fit(X, targets, sample_weight, groups, family)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        family = (
            FAMILIES.get(self.family or "gaussian") if isinstance(self.family, str | None) else None
        )
        tags.target_tags.multi_output = bool(family and family.reading.several)
        tags.target_tags.positive_only = bool(family and family.reading.impossible(-np.ones(1))[0])
        return tags

    def predict(self, X: Any) -> Array:
        """The predicted response of each row."""
        return self._predict(X, "response")

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """R squared, or for a quantile the share of the check loss that is explained."""
        check_is_fitted(self)
        if (level := self.fit_.quantile) is None:
            return float(super().score(X, y, sample_weight))
        predicted = self.predict(X)
        return float(d2_pinball_score(y, predicted, sample_weight=sample_weight, alpha=level))


def _with_order(y: Any, labels: Array) -> Any:
    """The labels, as an ordered categorical if they came as one."""
    dtype = y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)
    if not isinstance(dtype, pd.CategoricalDtype):
        return labels
    return pd.Categorical(labels, dtype=dtype).remove_unused_categories()


def _warn_if_recoded(y: Any) -> None:
    """Codes from a LabelEncoder look like any numbers, so only the callers can show the loss."""
    if not isinstance(y, np.ndarray) or y.dtype.kind not in "iu":
        return None
    for frame, _ in traceback.walk_stack(None):
        if not str(frame.f_globals.get("__name__")).startswith("sklearn."):
            continue
        held = [
            *frame.f_locals.values(),
            *getattr(frame.f_locals.get("self"), "__dict__", {}).values(),
        ]
        for encoder in (each for each in held if isinstance(each, LabelEncoder)):
            if len(labels := list(getattr(encoder, "classes_", ()))) > 2 and isinstance(
                labels[0], str
            ):
                return warn(
                    "scikit-learn has recoded the labels, so the classes are fitted in the "
                    f"alphabetical order {listed(labels)}. Give it y.cat.codes to keep yours."
                )
    return None


class PFLMClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """A scikit-learn classifier: the binomial model for two classes, the multinomial for more.

    It takes the parameters of `PFLMRegressor` and has its attributes. With more than two classes,
    ``coef_`` has a row for each, and ``intercept_`` an entry. With ``family="ordinal"``, `y` is an
    ordered categorical or numbers, and ``coef_`` is one row. `classes_` is sorted even then, as
    scikit-learn's metrics expect, and ``fit_.classes`` has the order.

    ``cross_val_predict(method="predict_proba")``, and ensembles such as ``VotingClassifier``,
    recode labels alphabetically before `fit` sees them, which loses their order. Give those
    ``y.cat.codes``.

    Attributes
    ----------
    classes_ : ndarray
        The labels. Of two, the second is the event.
    """

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit, with optional weights and groups of dependent rows. Returns the estimator."""
        y = converted(y)
        labels = _target(y)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("A classifier needs at least two classes, but y has one class.")
        if self.family is not None:
            check_choice("family", self.family, ["ordinal"])
        elif len(self.classes_) == 2:
            return self._fit(X, codes, sample_weight, groups, "binomial")
        # The fit knows the classes by their own labels, unless tidying those could merge some.
        plain = levels(pd.Series(self.classes_)).cat.codes.tolist() == list(range(codes.max() + 1))
        if self.family is None:
            self._fit(X, labels if plain else codes, sample_weight, groups, "multinomial")
        else:
            _warn_if_recoded(y)
            self._fit(X, _with_order(y, labels), sample_weight, groups, self.family)
        if sample_weight is not None:
            self.classes_ = self.classes_[np.bincount(codes, np.asarray(sample_weight, float)) > 0]
        if len(self.fit_.classes or ()) < len(self.classes_):
            raise InputError(
                "Every row of some class lacks a value. Impute them, or drop the class."
            )
        return self

    def decision_function(self, X: Any) -> Array:
        """The log odds of the second of two classes; of more, each one's linear predictor.

        Ordered classes get their log probabilities. ``fit_.predict(scale="link")`` has their score.
        """
        if self.family is None:
            return self._predict(X, "link")
        logs = np.log(self.predict_proba(X).clip(1e-300))
        return np.asarray(logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs)

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, in the order of `classes_`."""
        chances = self._predict(X, "response")
        if self.family is not None:
            known = pd.Index(self.fit_.classes, dtype=object)
            return chances[:, known.get_indexer(levels(pd.Series(self.classes_)).astype(object))]
        return np.column_stack([1 - chances, chances]) if chances.ndim == 1 else chances

    def predict(self, X: Any) -> Array:
        """The most probable class of each row; NaN, with a warning, where a row lacks a value."""
        scores = self.decision_function(X)
        scores = np.column_stack([0 * scores, scores]) if scores.ndim == 1 else scores
        classes, odds = np.asarray(self.classes_[scores.argmax(axis=1)]), scores[:, 0]
        if (lacking := np.isnan(odds)).any():
            warn(
                f"Row {lacking.argmax()} lacks a value, so its class is NaN. Impute it or drop it."
            )
            classes = classes.astype(float if classes.dtype.kind in "fiu" else object)
            classes[lacking] = np.nan
        return classes
