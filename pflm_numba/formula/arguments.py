"""Parsing the arguments of penalised terms: X, `850`:`1050`, or snv(deriv(X, 2)).

A *run* is an inclusive range of columns, written `first`:`last`.
"""

import ast
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

_LABEL = r"\s*(?:`([^`]*)`|([-\w.]+))\s*"
_NAME_OR_RUN = re.compile(rf"{_LABEL}(?::{_LABEL})?")
_NOT_PYTHON = re.compile(rf"{_LABEL}:{_LABEL}|`[^`]*`|(?<=\()\s*:\s*(?=[,)])")
ALL_NUMBERED = ["", ""]  # the run written as a bare colon: all columns named by a number
_PLACEHOLDER = "_pflm_"
_OPERATORS = {
    ast.Add: "np.add",
    ast.Sub: "np.subtract",
    ast.Mult: "np.multiply",
    ast.Div: "np.divide",
    ast.Pow: "np.power",
    ast.USub: "np.negative",
}


class Call(NamedTuple):
    """A function call applied to a curve or column, with its remaining arguments."""

    name: str
    before: list[float]  # numeric arguments that precede the curve or column
    after: list[Any]  # positional arguments that follow it
    options: dict[str, Any]
    function: Callable[..., Any] | None  # the caller's function of that name, if any


@dataclass(frozen=True)
class Argument:
    """One positional argument of a term. Equality compares only `text` and `name`."""

    text: str
    name: str  # of the innermost column or curve
    run: list[str] | None = field(default=None, compare=False)  # its first and last columns
    calls: list[Call] = field(default_factory=list, compare=False)  # innermost first
    code: str = field(default="", compare=False)  # verbatim from the formula, with backticks

    @classmethod
    def named(cls, name: str) -> "Argument":
        return cls(name, name)


def evaluated(node: ast.expr, scope: Mapping[str, Any], what: str) -> Any:
    """Evaluate an expression in the caller's scope. `what` names it in the error message."""
    try:
        return eval(compile(ast.Expression(node), "formula", "eval"), {"np": np, **scope})
    except Exception as error:
        raise InputError(f"{what} cannot be evaluated: {error}") from error


def read_argument(text: str, scope: Mapping[str, Any]) -> Argument | None:
    """Parse one curve or column inside nested calls. Returns None for anything else."""
    if text.strip() == ":":
        return Argument(":", ":", ALL_NUMBERED)
    if match := _NAME_OR_RUN.fullmatch(text):
        labels = [label.strip() for label in match.groups() if label is not None]
        name = ":".join(labels)
        return Argument(name, name, labels if len(labels) > 1 else None)
    non_python = _NOT_PYTHON.search(text)
    try:
        tree = ast.parse(_NOT_PYTHON.sub(_PLACEHOLDER, text, count=1).strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return None
    node, calls = tree, list[Call]()
    while not isinstance(node, ast.Name | ast.Attribute):
        if (outermost := _outermost_call(node, scope, text.strip())) is None:
            return None
        call, node = outermost
        calls.insert(0, call)
    label = ast.unparse(node)
    inner = (
        read_argument(non_python[0] if non_python and label == _PLACEHOLDER else label, scope)
        if calls
        else None
    )
    if inner is None:
        return None
    return Argument(
        ast.unparse(tree).replace(_PLACEHOLDER, inner.name), inner.name, inner.run, calls
    )


def read_value(text: str, scope: Mapping[str, Any]) -> Argument | None:
    """Parse a scalar-valued argument, which may be any expression of columns."""
    code, argument = text.strip(), None
    with suppress(InputError):  # A name that is not in the scope may be a second column.
        argument = read_argument(text, scope)
    if argument is None:
        backticked = iter(re.findall("`([^`]*)`", code))
        try:
            normalised = ast.unparse(ast.parse(re.sub("`[^`]*`", _PLACEHOLDER, code), mode="eval"))
        except (SyntaxError, ValueError):
            return None
        argument = Argument.named(re.sub(_PLACEHOLDER, lambda _: next(backticked, ""), normalised))
    return replace(argument, code=code) if argument.text else None


def _numeric_literal(node: ast.expr) -> float | None:
    try:
        return float(ast.literal_eval(node))
    except (ValueError, TypeError, OverflowError):
        return None


def _outermost_call(
    node: ast.expr, scope: Mapping[str, Any], text: str
) -> tuple[Call, ast.expr] | None:
    """Split an expression into its outermost call or operator and that call's operand."""
    keywords: list[ast.keyword] = []
    if isinstance(node, ast.Call):
        name, operands, keywords = ast.unparse(node.func), node.args, node.keywords
    elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        name, operands = _OPERATORS[type(node.op)], [node.left, node.right]
    elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        name, operands = _OPERATORS[type(node.op)], [node.operand]
    else:
        return None
    numbers = list(map(_numeric_literal, operands))
    # In arithmetic, a second name is ambiguous between a column and a variable.
    if None not in numbers or (name.startswith("np.") and numbers.count(None) > 1):
        return None
    position, user_function = numbers.index(None), scope.get(name)
    call = Call(
        name=name,
        before=[number for number in numbers[:position] if number is not None],
        after=[evaluated(operand, scope, text) for operand in operands[position + 1 :]],
        options={str(keyword.arg): evaluated(keyword.value, scope, text) for keyword in keywords},
        function=user_function if callable(user_function) else None,
    )
    return call, operands[position]
