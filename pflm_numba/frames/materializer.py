"""Building formulaic's model matrix, with checks that formulaic lacks.

formulaic encodes an unseen level as the reference level, and builds a matrix of any size. So each
factor is evaluated and checked here first, and formulaic only looks up the values. This uses none
of its private methods.

formulaic also allocates a dense array for each dummy column. So a categorical factor that is in no
interaction is passed to it as a two-level placeholder, and its dummies are built from its codes.
"""

import ast
import math
from collections import Counter, UserString
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelMatrix, ModelSpec, SimpleFormula
from formulaic.errors import FactorEncodingError, FactorEvaluationError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval
from scipy import sparse

from ..common.arrays import Matrix, check_allocation
from ..errors import InputError
from .columns import normalise_level, unseen_level_error
from .dummies import (
    CodedFactor,
    declares_levels,
    has_treatment_contrasts,
    is_bare_c,
    is_worth_sparse,
)
from .known_labels import KnownLabels


class Limit(NamedTuple):
    """A maximum number of columns, and an error template with fields `{count}` and `{most}`."""

    most: int
    message: str

    def check(self, count: int) -> None:
        if count > self.most:
            raise InputError(self.message.format(count=f"{count:,}", most=f"{self.most:,}"))


class NotNumbersError(Exception):
    """Some terms evaluated to a matrix that is not numeric."""


class Materialised(NamedTuple):
    """The model matrix of some terms, without an intercept, and the state learned for it."""

    parts: list[Matrix]  # consecutive blocks of columns
    names: dict[str, list[str]]  # of the columns, by term
    levels: dict[str, list[object]]  # by factor
    transforms: dict[str, Any]


def model_matrix(
    spec: ModelSpec,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    rows: pd.Index,
    limit: Limit | None,
) -> Materialised:
    """The model matrix of `spec` for the variables in `frame`. `rows` labels rows in errors."""
    terms = [
        [factor.expr for factor in term.factors if not _is_literal(factor)] for term in spec.formula
    ]
    namespace = _namespace(frame, context)
    exprs = dict.fromkeys(expr for term in terms for expr in term)
    values = {
        expr: _with_training_labels(expr, _evaluate_factor(expr, namespace, spec), spec)
        for expr in exprs
    }
    unlearned = values.keys() - spec.encoder_state.keys()
    widths = {expr: _checked_width(expr, value, spec, rows) for expr, value in values.items()}
    intercept, coded = [] in terms, _coded_main_effects(spec, values, namespace, len(rows))
    for term in filter(None, terms):
        # With its marginal terms, an interaction has a column for each cell but one.
        width = math.prod(widths[expr] for expr in term) - intercept
        if limit:
            limit.check(width)
        if term[0] not in coded:
            what = "An interaction" if len(term) > 1 else f"The dummies of {term[0]}"
            check_allocation((len(rows), width), what, "Merge levels, or leave it out.")
    uncoded = [term for term in terms if term and term[0] not in coded]
    output = "sparse" if _wants_sparse_output(uncoded, values, widths) else "numpy"
    matrix = _from_formulaic(spec.update(output=output), frame, values, coded)
    states = matrix.model_spec.encoder_state.items()
    levels = {
        expr: list(state["categories"]) for expr, (_, state) in states if "categories" in state
    }
    levels |= {expr: factor.levels for expr, factor in coded.items()}
    for expr in values:
        # The levels of C(g, levels=...) are known only now.
        if expr in unlearned and expr in levels:
            _check_levels(expr, _unwrapped(values[expr]), levels[expr], rows)
            _check_booleans(expr, _unwrapped(values[expr]), levels[expr])
    parts, by_term = _with_dummies(matrix, coded, len(rows))
    return Materialised(parts, by_term, levels, matrix.model_spec.transform_state)


def factor_values(
    expr: str, spec: ModelSpec, frame: pd.DataFrame, context: Mapping[str, Any]
) -> Any:
    return _evaluate_factor(expr, _namespace(frame, context), spec)


def factor_labels(
    expr: str, spec: ModelSpec, frame: pd.DataFrame, context: Mapping[str, Any]
) -> pd.Series:
    """A factor's value in each row, before dummy coding."""
    values = _with_training_labels(expr, factor_values(expr, spec, frame, context), spec)
    plain = values
    while isinstance(plain, FactorValues):
        plain = _unwrapped(plain)
    if _shape(plain) != (len(frame),):
        raise InputError(f"{expr} must give one label for each row.")
    labels = pd.Series(plain).set_axis(frame.index)
    if not declares_levels(expr) or expr in spec.encoder_state:
        return labels
    state: dict[str, Any] = {}  # C() reveals its levels only through its encoder.
    values.__formulaic_metadata__.encoder(pd.Series([], dtype=object), False, [], state, spec)
    codes = pd.Index(state["categories"]).get_indexer(labels)
    return pd.Series(pd.Categorical.from_codes(codes, state["categories"], True), frame.index)


def _namespace(frame: pd.DataFrame, context: Mapping[str, Any]) -> dict[str, Any]:
    return {**TRANSFORMS, **context, **dict(frame.items())}


def _coded_main_effects(
    spec: ModelSpec, values: dict[str, Any], namespace: dict[str, Any], count: int
) -> dict[str, CodedFactor]:
    """The categorical factors that have default contrasts and are in no interaction."""

    def is_default(expr: str) -> bool:
        if not _is_categorical(values[expr]) or _shape(_unwrapped(values[expr])) != (count,):
            return False
        is_builtin = namespace["C"] is TRANSFORMS["C"]
        return not isinstance(values[expr], FactorValues) or (is_builtin and is_bare_c(expr))

    uses = Counter(factor.expr for term in spec.formula for factor in term.factors)
    main_effects = (
        term.factors[0].expr for term in spec.formula if len(term.factors) == term.degree == 1
    )
    return {
        expr: CodedFactor.of(expr, _unwrapped(values[expr]), _known_levels(expr, spec))
        for expr in main_effects
        if uses[expr] == 1 and is_default(expr)
    }


def _wants_sparse_output(
    terms: list[list[str]], values: dict[str, Any], widths: dict[str, int]
) -> bool:
    """Whether formulaic should return these terms as a sparse matrix."""
    exprs = {expr for term in terms for expr in term}
    categorical = {expr for expr in exprs if _is_categorical(values[expr])}
    # Its sparse output accepts no lists or object arrays.
    if not all(_is_number_array(_unwrapped(values[expr])) for expr in exprs - categorical):
        return False
    nonzeros = widths | dict.fromkeys(filter(has_treatment_contrasts, categorical), 1)
    totals = (
        sum(math.prod(sizes[expr] for expr in term) for term in terms)
        for sizes in (widths, nonzeros)
    )
    return is_worth_sparse(*totals)


def _is_number_array(values: Any) -> bool:
    if isinstance(values, dict):
        return all(map(_is_number_array, values.values()))
    return getattr(getattr(values, "dtype", None), "kind", "O") in "fiub"


def _from_formulaic(
    spec: ModelSpec, frame: pd.DataFrame, values: dict[str, Any], coded: dict[str, CodedFactor]
) -> ModelMatrix:
    """formulaic's matrix of the evaluated factors, with placeholders for the `coded` ones."""
    lookups = SimpleFormula([Term(map(_as_lookup, term.factors)) for term in spec.formula])
    states = {expr: state for expr, state in spec.encoder_state.items() if expr not in coded}
    # Pass only the placeholders, since a column of the frame would shadow the value of that name.
    frame = pd.DataFrame(
        {expr: factor.placeholder() for expr, factor in coded.items()}, frame.index
    )
    values = {expr: _with_every_level(value) for expr, value in values.items()}
    try:
        return spec.update(formula=lookups, encoder_state=states).get_model_matrix(
            frame, context=values
        )
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        # The user's contrasts and levels are first validated here.
        raise FactorEncodingError(str(error)) from error


def _with_every_level(values: Any) -> Any:
    """Protect levels that start with __, whose columns formulaic would drop as metadata."""
    if not _is_categorical(values):
        return values
    factor = values if isinstance(values, FactorValues) else TRANSFORMS["C"](values)
    if (encode := factor.__formulaic_metadata__.encoder) is None:
        return values

    def encoder(*arguments: Any, **options: Any) -> FactorValues:
        encoded = encode(*arguments, **options)
        if not (names := encoded.__formulaic_metadata__.column_names):
            return encoded
        names = tuple(UserString(name) if str(name).startswith("__") else name for name in names)
        return FactorValues(encoded, column_names=names)

    return FactorValues(factor, encoder=encoder)


def _with_dummies(
    matrix: ModelMatrix, coded: dict[str, CodedFactor], count: int
) -> tuple[list[Matrix], dict[str, list[str]]]:
    """The column blocks, with dummies in place of placeholders, and each term's column names."""
    try:
        if matrix.model_spec.output == "sparse":
            values = sparse.csc_array(matrix.__wrapped__, dtype=float)
        else:
            values = np.asarray(matrix, float).reshape(count, -1)
    except (TypeError, ValueError) as error:
        raise NotNumbersError(error) from error
    parts, names, start, stop = [], {}, 0, 0
    for term, _, columns in matrix.model_spec.structure:
        first, stop = stop, stop + len(columns)
        factor = coded.get(term.factors[0].expr)
        if term.degree and not factor:
            names[str(term)] = list(columns)
            continue
        parts.append(values[:, start:first])
        start = stop
        if factor:
            names[str(term)], dummies = factor.dummies(has_reference=len(columns) == 1)
            parts.append(dummies)
    return [*parts, values[:, start:]], names


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _as_lookup(factor: Factor) -> Factor:
    return factor if _is_literal(factor) else Factor(factor.expr, eval_method="lookup")


def _evaluate_factor(expr: str, namespace: dict[str, Any], spec: ModelSpec) -> Any:
    """Evaluate a factor. Stateful transforms record their state in `spec`."""
    if expr in namespace:
        return namespace[expr]
    try:
        _check_spline_sizes(expr, namespace)
        return stateful_eval(expr, namespace, None, spec.transform_state, spec)
    except Exception as error:
        raise FactorEvaluationError(
            f"Unable to evaluate factor `{expr}`. [{type(error).__name__}: {error}]"
        ) from error


def _check_spline_sizes(expr: str, namespace: dict[str, Any]) -> None:
    """Raise for an excessive df, since formulaic would allocate a df x df matrix for the spline."""
    for node in ast.walk(ast.parse(expr.strip(), mode="eval")):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("bs", "cc", "cr", "cs"):
            for size in [*node.args[1:2], *(k.value for k in node.keywords if k.arg == "df")]:
                df = stateful_eval(ast.unparse(size), namespace, None, {}, None)
                if isinstance(df, Integral):
                    check_allocation((int(df),) * 2, "The spline", "Lower its df.")


def _with_training_labels(expr: str, values: Any, spec: ModelSpec) -> Any:
    """A factor's values, with each label that matches a training level replaced by that level."""
    if (known := _known_levels(expr, spec)) is None or np.ndim(_unwrapped(values)) != 1:
        return values
    codes, uniques = pd.factorize(pd.Series(_unwrapped(values)), use_na_sentinel=False)
    labels = uniques.tolist()
    positions = KnownLabels(list(map(normalise_level, known))).indices_of(
        list(map(normalise_level, labels))
    )
    respelled = [label if k < 0 else known[k] for label, k in zip(labels, positions, strict=True)]
    if all(type(a) is type(b) and a == b for a, b in zip(labels, respelled, strict=True)):
        return values
    column = pd.Series(pd.Series(respelled, dtype=object).to_numpy()[codes], dtype=object)
    if not isinstance(values, FactorValues):
        return column
    return FactorValues(column, metadata=values.__formulaic_metadata__)


def _unwrapped(values: Any) -> Any:
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def _is_categorical(values: Any) -> bool:
    """Whether formulaic will dummy-code the values."""
    if isinstance(values, FactorValues):
        kind = values.__formulaic_metadata__.kind
        if kind is not Factor.Kind.UNKNOWN:
            return kind is Factor.Kind.CATEGORICAL
    labels = ("object", "str", "category")
    return isinstance(values, pd.Series | pd.Categorical) and values.dtype.name in labels


def _checked_width(expr: str, values: Any, spec: ModelSpec, rows: pd.Index) -> int:
    """The number of columns of a factor. Raises unless each row has a number or a known level."""
    if values is None:
        return 1  # formulaic leaves the factor out.
    categorical, known, values = (
        _is_categorical(values),
        _known_levels(expr, spec),
        _unwrapped(values),
    )
    if categorical and np.ndim(values) > 1:
        raise InputError(f"{expr} must give one label for each row.")
    if categorical and known is None:
        return len(pd.unique(pd.Series(values)))
    if known is not None:
        _check_levels(expr, values, known, rows)
        return len(known)
    if (kind := getattr(getattr(values, "dtype", None), "kind", "f")) not in "fiubO":
        holds = {"c": "complex numbers", "m": "durations", "M": "dates"}.get(kind, "text")
        raise InputError(f"{expr} gives {holds}. Make it numbers, or wrap it in C().")
    shapes = list(map(_shape, values.values() if isinstance(values, dict) else [values]))
    if any(shape[:1] != (len(rows),) for shape in shapes):
        raise InputError(f"{expr} must give one value for each row.")
    return sum(math.prod(shape[1:]) for shape in shapes)


def _shape(values: object) -> tuple[int, ...]:
    return (len(values),) if isinstance(values, list | tuple) else getattr(values, "shape", ())


def _known_levels(expr: str, spec: ModelSpec) -> list[object] | None:
    _, state = spec.encoder_state.get(expr, (None, {}))
    return list(state["categories"]) if "categories" in state else None


def _check_levels(expr: str, values: Any, known: list[object], rows: pd.Index) -> None:
    unseen = set(pd.unique(pd.Series(values))).difference(known)
    for i, level in enumerate(values if unseen else ()):
        if level in unseen or level != level:
            raise unseen_level_error(expr, level, rows[i], known)


def _check_booleans(expr: str, values: Any, known: list[object]) -> None:
    """Raise on booleans mixed with numbers: pandas has True != 1, so every dummy would be zero."""
    kinds = map(pd.api.types.infer_dtype, (pd.unique(pd.Series(values)), known))
    if len({kind == "boolean" for kind in kinds}) > 1:
        raise InputError(f"{expr} mixes True and False with numbers. Use one kind.")
