"""Building formulaic's model matrix, with the checks that it lacks.

formulaic scores an unseen level as the reference level, and builds a matrix of any size. So each
factor is evaluated and checked first, and formulaic then only looks the values up. That needs none
of its private methods.

formulaic also spends an array on each dummy. So a factor of labels that is in no interaction
reaches it only as a stand-in, and its dummies are built from its codes.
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
from .columns import tidy, unseen_level
from .dummies import Coded, declares_levels, gives_dummies, is_bare_c, is_worth_sparse
from .known_labels import KnownLabels


class Limit(NamedTuple):
    """The most columns that some terms may give, and what to say of a `{count}` above that."""

    most: int
    message: str

    def check(self, count: int) -> None:
        if count > self.most:
            raise InputError(self.message.format(count=f"{count:,}", most=f"{self.most:,}"))


class NotNumbersError(Exception):
    """Some terms gave a matrix that holds something else."""


class Materialised(NamedTuple):
    """The columns of some terms, with no intercept, and what was learned for them."""

    parts: list[Matrix]  # side by side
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
    """The matrix of `spec` for the variables in `frame`. Errors name its rows by `rows`."""
    terms = [
        [factor.expr for factor in term.factors if not _is_literal(factor)] for term in spec.formula
    ]
    names = _namespace(frame, context)
    exprs = dict.fromkeys(expr for term in terms for expr in term)
    values = {expr: _as_known(expr, _evaluated(expr, names, spec), spec) for expr in exprs}
    learning = values.keys() - spec.encoder_state.keys()
    widths = {expr: _checked_width(expr, value, spec, rows) for expr, value in values.items()}
    intercept, coded = [] in terms, _coded_main_effects(spec, values, names, len(rows))
    for term in filter(None, terms):
        # With the terms inside it, an interaction has a column for each combination but one.
        width = math.prod(widths[expr] for expr in term) - intercept
        if limit:
            limit.check(width)
        if term[0] not in coded:
            what = "An interaction" if len(term) > 1 else f"The dummies of {term[0]}"
            check_allocation((len(rows), width), what, "Merge levels, or leave it out.")
    others = [term for term in terms if term and term[0] not in coded]
    output = "sparse" if _are_sparse(others, values, widths) else "numpy"
    matrix = _from_formulaic(spec.update(output=output), frame, values, coded)
    states = matrix.model_spec.encoder_state.items()
    levels = {
        expr: list(state["categories"]) for expr, (_, state) in states if "categories" in state
    }
    levels |= {expr: factor.levels for expr, factor in coded.items()}
    for expr in values:
        if expr in learning and expr in levels:  # C(g, levels=...) names its levels only now.
            _check_levels(expr, _plain(values[expr]), levels[expr], rows)
            _check_booleans(expr, _plain(values[expr]), levels[expr])
    parts, by_term = _with_dummies(matrix, coded, len(rows))
    return Materialised(parts, by_term, levels, matrix.model_spec.transform_state)


def factor_values(
    expr: str, spec: ModelSpec, frame: pd.DataFrame, context: Mapping[str, Any]
) -> Any:
    return _evaluated(expr, _namespace(frame, context), spec)


def factor_labels(
    expr: str, spec: ModelSpec, frame: pd.DataFrame, context: Mapping[str, Any]
) -> pd.Series:
    """One factor's value in each row, before it is encoded."""
    values = _as_known(expr, factor_values(expr, spec, frame, context), spec)
    plain = values
    while isinstance(plain, FactorValues):
        plain = _plain(plain)
    if _shape(plain) != (len(frame),):
        raise InputError(f"{expr} must give one label for each row.")
    labels = pd.Series(plain).set_axis(frame.index)
    if not declares_levels(expr) or expr in spec.encoder_state:
        return labels
    state: dict[str, Any] = {}  # C() shows its levels only to its encoder.
    values.__formulaic_metadata__.encoder(pd.Series([], dtype=object), False, [], state, spec)
    codes = pd.Index(state["categories"]).get_indexer(labels)
    return pd.Series(pd.Categorical.from_codes(codes, state["categories"], True), frame.index)


def _namespace(frame: pd.DataFrame, context: Mapping[str, Any]) -> dict[str, Any]:
    return {**TRANSFORMS, **context, **dict(frame.items())}


def _coded_main_effects(
    spec: ModelSpec, values: dict[str, Any], names: dict[str, Any], count: int
) -> dict[str, Coded]:
    """The factors of labels that have the default contrasts, and are in no interaction."""

    def is_default(expr: str) -> bool:
        if not _is_categorical(values[expr]) or _shape(_plain(values[expr])) != (count,):
            return False
        ours = names["C"] is TRANSFORMS["C"]
        return not isinstance(values[expr], FactorValues) or (ours and is_bare_c(expr))

    uses = Counter(factor.expr for term in spec.formula for factor in term.factors)
    alone = (term.factors[0].expr for term in spec.formula if len(term.factors) == term.degree == 1)
    return {
        expr: Coded.of(expr, _plain(values[expr]), _known_levels(expr, spec))
        for expr in alone
        if uses[expr] == 1 and is_default(expr)
    }


def _are_sparse(terms: list[list[str]], values: dict[str, Any], widths: dict[str, int]) -> bool:
    """Whether formulaic should give these terms as a sparse matrix."""
    exprs = {expr for term in terms for expr in term}
    labels = {expr for expr in exprs if _is_categorical(values[expr])}
    # Its sparse output takes no lists or objects.
    if not all(_is_number_array(_plain(values[expr])) for expr in exprs - labels):
        return False
    filled = widths | dict.fromkeys(filter(gives_dummies, labels), 1)
    totals = (
        sum(math.prod(each[expr] for expr in term) for term in terms) for each in (widths, filled)
    )
    return is_worth_sparse(*totals)


def _is_number_array(values: Any) -> bool:
    if isinstance(values, dict):
        return all(map(_is_number_array, values.values()))
    return getattr(getattr(values, "dtype", None), "kind", "O") in "fiub"


def _from_formulaic(
    spec: ModelSpec, frame: pd.DataFrame, values: dict[str, Any], coded: dict[str, Coded]
) -> ModelMatrix:
    """Its matrix of the evaluated factors, with stand-ins for the `coded` ones."""
    lookups = SimpleFormula([Term(map(_as_lookup, term.factors)) for term in spec.formula])
    states = {expr: state for expr, state in spec.encoder_state.items() if expr not in coded}
    # A column of the frame would hide the value of that name.
    frame = pd.DataFrame({expr: factor.stand_in() for expr, factor in coded.items()}, frame.index)
    values = {expr: _with_every_level(each) for expr, each in values.items()}
    try:
        return spec.update(formula=lookups, encoder_state=states).get_model_matrix(
            frame, context=values
        )
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        # Contrasts and levels are the user's arguments, but are first looked at here.
        raise FactorEncodingError(str(error)) from error


def _with_every_level(values: Any) -> Any:
    """formulaic takes a column whose name is a `str` that starts with __ for its own metadata."""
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
    matrix: ModelMatrix, coded: dict[str, Coded], count: int
) -> tuple[list[Matrix], dict[str, list[str]]]:
    """The matrix in parts, with dummies in place of the stand-ins; and each term's names."""
    try:
        if matrix.model_spec.output == "sparse":
            values = sparse.csc_array(matrix.__wrapped__, dtype=float)
        else:
            values = np.asarray(matrix, float).reshape(count, -1)
    except (TypeError, ValueError) as error:
        raise NotNumbersError(error) from error
    parts, names, start, stop = [], {}, 0, 0
    for term, _, columns in matrix.model_spec.structure:
        place, stop = stop, stop + len(columns)
        factor = coded.get(term.factors[0].expr)
        if term.degree and not factor:
            names[str(term)] = list(columns)
            continue
        parts.append(values[:, start:place])
        start = stop
        if factor:
            names[str(term)], dummies = factor.dummies(has_reference=len(columns) == 1)
            parts.append(dummies)
    return [*parts, values[:, start:]], names


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _as_lookup(factor: Factor) -> Factor:
    return factor if _is_literal(factor) else Factor(factor.expr, eval_method="lookup")


def _evaluated(expr: str, names: dict[str, Any], spec: ModelSpec) -> Any:
    """A factor's values. What its transforms learn goes into `spec`."""
    if expr in names:
        return names[expr]
    try:
        _check_spline_sizes(expr, names)
        return stateful_eval(expr, names, None, spec.transform_state, spec)
    except Exception as error:
        raise FactorEvaluationError(
            f"Unable to evaluate factor `{expr}`. [{type(error).__name__}: {error}]"
        ) from error


def _check_spline_sizes(expr: str, names: dict[str, Any]) -> None:
    """formulaic builds a spline of any size, through a square matrix of its knots."""
    for node in ast.walk(ast.parse(expr.strip(), mode="eval")):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("bs", "cc", "cr", "cs"):
            for size in [*node.args[1:2], *(k.value for k in node.keywords if k.arg == "df")]:
                df = stateful_eval(ast.unparse(size), names, None, {}, None)
                if isinstance(df, Integral):
                    check_allocation((int(df),) * 2, "The spline", "Lower its df.")


def _as_known(expr: str, values: Any, spec: ModelSpec) -> Any:
    """A factor's values, with each label that training knew in the form that it had there."""
    if (known := _known_levels(expr, spec)) is None or np.ndim(_plain(values)) != 1:
        return values
    codes, found = pd.factorize(pd.Series(_plain(values)), use_na_sentinel=False)
    labels = found.tolist()
    places = KnownLabels(list(map(tidy, known))).places(list(map(tidy, labels)))
    respelled = [label if k < 0 else known[k] for label, k in zip(labels, places, strict=True)]
    if all(type(a) is type(b) and a == b for a, b in zip(labels, respelled, strict=True)):
        return values
    column = pd.Series(pd.Series(respelled, dtype=object).to_numpy()[codes], dtype=object)
    if not isinstance(values, FactorValues):
        return column
    return FactorValues(column, metadata=values.__formulaic_metadata__)


def _plain(values: Any) -> Any:
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def _is_categorical(values: Any) -> bool:
    """Whether formulaic will make dummies of them."""
    if isinstance(values, FactorValues):
        kind = values.__formulaic_metadata__.kind
        if kind is not Factor.Kind.UNKNOWN:
            return kind is Factor.Kind.CATEGORICAL
    labels = ("object", "str", "category")
    return isinstance(values, pd.Series | pd.Categorical) and values.dtype.name in labels


def _checked_width(expr: str, values: Any, spec: ModelSpec, rows: pd.Index) -> int:
    """How many columns a factor gives, if it is a number or a known level in every row."""
    if values is None:
        return 1  # formulaic leaves the factor out.
    categorical, known, values = _is_categorical(values), _known_levels(expr, spec), _plain(values)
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
            raise unseen_level(expr, level, rows[i], known)


def _check_booleans(expr: str, values: Any, known: list[object]) -> None:
    """Python takes True for 1, but pandas does not, and would make every dummy zero."""
    kinds = map(pd.api.types.infer_dtype, (pd.unique(pd.Series(values)), known))
    if len({kind == "boolean" for kind in kinds}) > 1:
        raise InputError(f"{expr} mixes True and False with numbers. Use one kind.")
