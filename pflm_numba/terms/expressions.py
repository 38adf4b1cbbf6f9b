"""An argument of s() that is computed from columns, such as x / z or day.dt.dayofyear.

Whatever is the same for all rows is evaluated once, in training, and written into the code. What
remains may name only columns, `FUNCTIONS` and `MEMBERS`, so code from a saved fit is safe to run.
"""

import ast
import datetime
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.fields import Fields, ListOf, Maybe, OneOf, Saved
from ..curves.transform_calls import TRANSFORMS, load_transforms, save_transforms
from ..curves.transforms import OwnFunction
from ..errors import InputError, warn
from ..formula import functions
from ..formula.tokens import Token
from ..frames.aliases import ALIAS, Aliaser, alias
from ..frames.columns import holds_numbers, levels, numbers
from ..frames.row_wise import is_row_wise
from ..frames.tables import Table
from .times import TimeScale

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in [*functions.MEMBERS["np"], "nan"]},
    **{name: getattr(pd, name) for name in ("Timedelta", "Timestamp", "to_datetime")},
    "to_timedelta": pd.to_timedelta,
    "float": float,
    "int": int,
    "I": lambda x: x,
    functions.EXP10: functions.SUPPLIED[functions.EXP10],
}
MEMBERS = frozenset(
    {"abs", "astype", "between", "clip", "isin", "map", "round", "where"}
    | {"dt", "year", "quarter", "month", "day", "hour", "minute", "second", "date", "time"}
    | {"day_of_year", "day_of_week", "days_in_month"}
    | {"isocalendar", "week", "floor", "ceil", "normalize", "tz_convert", "tz_localize"}
    | {"days", "seconds", "total_seconds"}
)
# pandas is retiring these, and a saved fit should outlast that.
_RENAMED = {"dayofyear": "day_of_year", "dayofweek": "day_of_week", "weekday": "day_of_week"}
_SYNTAX = (
    *(ast.Expression, ast.Load, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
# Text in quotes is matched only to pass it over. Functions and keywords are no columns.
_NAMES = re.compile(
    r"""'[^']*'|"[^"]*"|`(?P<ticked>[^`]*)`"""
    r"""|(?<![\w.])(?P<word>[^\W\d]\w*)\b(?!\s*(?:\(|=(?!=)))"""
)
_SPELLED_OUT = {
    "center": "({0}) - ({0}).mean()",
    "scale": "(({0}) - ({0}).mean()) / ({0}).std()",
    "standardize": "(({0}) - ({0}).mean()) / ({0}).std(ddof=0)",
}


@dataclass(frozen=True, eq=False)
class Expression:
    saved: ClassVar[Fields] = {
        "code": str,
        "columns": ListOf(str, "variable"),
        "kinds": ListOf(OneOf("number", "flag", "label", "time"), "variable"),
        "scales": ListOf(Maybe(TimeScale.saved), "variable"),
        "own": TRANSFORMS,
    }

    code: str  # with an alias for each column
    columns: list[str]
    kinds: list[str]
    scales: list[TimeScale | None]
    own: list[OwnFunction]  # the caller's functions, which the code calls _0, _1, ...
    has_statistics: bool = False  # it had one such as x.mean(), now fixed at its training value

    @classmethod
    def of(cls, text: str, data: Table, scope: Mapping[str, Any]) -> "Expression":
        aliaser = Aliaser(data, {"pd": pd, **scope})
        code = aliaser.rewrite([Token("python", text)])
        code = code[1:-1] if code.startswith("{") else code
        names = [variable.column for variable in aliaser.variables]
        scales = [TimeScale.of(data.column(name)) for name in names]
        kinds = [_kind(data.column(name), scale) for name, scale in zip(names, scales, strict=True)]
        flags = {alias(k) for k, kind in enumerate(kinds) if kind == "flag"}
        try:
            doubt = functions.check_operators(code, flags)
        except InputError as error:
            raise InputError(str(error).replace(code, text)) from None
        if doubt:
            warn(f"In {text}, adding booleans means 'or'. To count them, multiply one by 1.")
        written = cls(code, names, kinds, scales, [])
        variables = written.variables(data)
        folding = _Folding(FUNCTIONS | {"np": np} | aliaser.context | dict(variables.items()))
        with _clear_errors(text):
            code = ast.unparse(folding.visit(ast.parse(code, mode="eval")))
        expression = replace(
            written, code=code, own=folding.own, has_statistics=folding.has_statistics
        )
        if not ALIAS.search(code):
            raise InputError(f"{text} is the same in every row, so it has no smooth. Remove it.")
        if not expression._is_safe or not expression._is_row_wise(variables.dropna(), text):
            raise InputError(
                f"{text} may depend on other rows, or on more than prediction can repeat. Add it "
                "to the data as a column."
            )
        return expression

    @cached_property
    def _names(self) -> dict[str, Any]:
        return FUNCTIONS | {f"_{k}": each.function for k, each in enumerate(self.own)}

    @property
    def _is_safe(self) -> bool:
        names = {*self._names, *map(alias, range(len(self.columns)))}
        return all(
            isinstance(node, _SYNTAX)
            or (isinstance(node, ast.Name) and node.id in names)
            or (isinstance(node, ast.Attribute) and node.attr in MEMBERS)
            for node in ast.walk(ast.parse(self.code, mode="eval"))
        )

    def _is_row_wise(self, variables: pd.DataFrame, text: str) -> bool:
        def values(rows: pd.DataFrame) -> Array:
            evaluated = self.evaluate(rows, text)
            scale = TimeScale.of(evaluated)
            return (scale.numbers(evaluated) if scale else numbers(evaluated))[:, None]

        return not self.own or not len(variables) or is_row_wise(self.code, variables, values)

    def variables(self, data: Table) -> pd.DataFrame:
        """The columns under their aliases, in the forms that they had in training."""
        cells = {}
        for k, (name, kind) in enumerate(zip(self.columns, self.kinds, strict=True)):
            column = data.column(name)
            if scale := self.scales[k]:
                column = scale.times(column).dt.as_unit(scale.resolution)
            elif kind == "label":
                column = levels(column).astype(object)
            else:  # Integers become floats, which do not wrap round.
                column = pd.Series(numbers(column))
            cells[alias(k)] = column.reset_index(drop=True)
        return pd.DataFrame(cells)

    def evaluate(self, variables: pd.DataFrame, text: str) -> pd.Series:
        """The expression's values for complete rows of `variables`. `text` is for messages."""
        cells = {
            name: column.astype(bool) if kind == "flag" else column.infer_objects()
            for (name, column), kind in zip(variables.items(), self.kinds, strict=True)
        }
        with _clear_errors(text):
            values = eval(self.code, self._names | cells)
        if np.shape(values) != (len(variables),):
            raise InputError(f"{text} must give one value for each row.")
        return pd.Series(getattr(values, "array", values), variables.index, name=text)

    def save(self) -> Saved:
        scales = [scale and scale.save() for scale in self.scales]
        plain = {"code": self.code, "columns": self.columns, "kinds": self.kinds}
        return plain | {"scales": scales, "own": save_transforms([*self.own])}

    @classmethod
    def load(cls, saved: Saved) -> "Expression":
        user_functions = [
            each for each in load_transforms(saved["own"]) if isinstance(each, OwnFunction)
        ]
        scales = list(map(TimeScale.load, saved["scales"]))
        expression = cls(saved["code"], saved["columns"], saved["kinds"], scales, user_functions)
        with suppress(SyntaxError):
            if expression._is_safe:
                return expression
        raise ValueError("an argument of a smooth is not plain arithmetic")


def columns_in(code: str, data: Table) -> set[str]:
    """The data's columns that some code names."""
    words = (match["ticked"] or match["word"] for match in _NAMES.finditer(code))
    return {word.strip() for word in words if word and word.strip() in data}


def _kind(column: pd.Series, scale: TimeScale | None) -> str:
    if scale or not holds_numbers(column):
        return "time" if scale else "label"
    return "flag" if pd.api.types.infer_dtype(column) == "boolean" else "number"


@contextmanager
def _clear_errors(text: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{text} cannot be evaluated: {error}") from error


class _Folding(ast.NodeTransformer):
    """Constant folding: replaces each part that is the same for all rows by its value."""

    def __init__(self, names: dict[str, Any]) -> None:
        self.names, self.own, self.has_statistics = names, list[OwnFunction](), False

    def visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, ast.expr) or isinstance(node, ast.Constant | ast.Starred):
            return self.generic_visit(node)
        for inner in ast.walk(node):
            if isinstance(inner, ast.Attribute) and getattr(inner.value, "attr", "") == "dt":
                inner.attr = _RENAMED.get(inner.attr, inner.attr)
        code = ast.unparse(node)
        if not ALIAS.search(code):
            return self._constant(eval(code, self.names), code)
        match node:
            case ast.Set([inner]):  # formulaic's {a - b}
                return self.visit(inner)
            case ast.Call(ast.Name(name), [inner], []) if name in _SPELLED_OUT.keys() - self.names:
                return self.visit(_parsed(_SPELLED_OUT[name].format(ast.unparse(inner))))
        if isinstance(node, ast.Call | ast.Subscript):
            with suppress(Exception):  # If it fails here, it does so again with a clear message.
                if pd.api.types.is_scalar(value := eval(code, self.names)):
                    self.has_statistics = True
                    return self._constant(value, code)
        return self.generic_visit(node)

    def _constant(self, value: Any, code: str) -> ast.expr:
        if callable(value):
            value = {abs: np.abs, round: np.round}.get(value, value)
            if name := next((name for name in sorted(FUNCTIONS) if FUNCTIONS[name] is value), None):
                return _parsed(name)
            self.own.append(OwnFunction(code, value, [], {}))
            return _parsed(f"_{len(self.own) - 1}")
        if isinstance(value, datetime.date | np.datetime64):
            return _parsed(f"Timestamp({pd.Timestamp(value).isoformat()!r})")
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return _parsed(f"Timedelta({str(pd.Timedelta(value))!r})")
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        with np.printoptions(legacy="1.25"):  # NumPy's numbers in a list then print as plain ones.
            return _parsed(repr(value))


def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body
