"""Reading what a penalised term is a function of: X, `850`:`1050`, or snv(deriv(X, 2))."""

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
ALL_NUMBERED = ["", ""]  # the run that a colon alone stands for
_STAND_IN = "_pflm_"
_OPERATORS = {
    ast.Add: "np.add",
    ast.Sub: "np.subtract",
    ast.Mult: "np.multiply",
    ast.Div: "np.divide",
    ast.Pow: "np.power",
    ast.USub: "np.negative",
}


class Call(NamedTuple):
    """A function as it is applied to a curve or a column, with its other arguments."""

    name: str
    before: list[float]
    after: list[Any]
    options: dict[str, Any]
    function: Callable[..., Any] | None  # if the caller has one of that name


@dataclass(frozen=True)
class Argument:
    """Arguments that are written alike are equal."""

    text: str
    name: str  # of the column or curve inside any calls
    run: list[str] | None = field(default=None, compare=False)  # its first and last columns
    calls: list[Call] = field(default_factory=list, compare=False)  # innermost first
    code: str = field(default="", compare=False)  # just as in the formula, backticks and all

    @classmethod
    def named(cls, name: str) -> "Argument":
        return cls(name, name)


def evaluated(node: ast.expr, scope: Mapping[str, Any], what: str) -> Any:
    try:
        return eval(compile(ast.Expression(node), "formula", "eval"), {"np": np, **scope})
    except Exception as error:
        raise InputError(f"{what} cannot be evaluated: {error}") from error


def read_argument(text: str, scope: Mapping[str, Any]) -> Argument | None:
    """The argument, or None if it is not one curve or column inside some calls."""
    if text.strip() == ":":
        return Argument(":", ":", ALL_NUMBERED)
    if found := _NAME_OR_RUN.fullmatch(text):
        labels = [label.strip() for label in found.groups() if label is not None]
        name = ":".join(labels)
        return Argument(name, name, labels if len(labels) > 1 else None)
    odd = _NOT_PYTHON.search(text)
    try:
        tree = ast.parse(_NOT_PYTHON.sub(_STAND_IN, text, count=1).strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return None
    node, calls = tree, list[Call]()
    while not isinstance(node, ast.Name | ast.Attribute):
        if (peeled := _peeled(node, scope, text.strip())) is None:
            return None
        call, node = peeled
        calls.insert(0, call)
    label = ast.unparse(node)
    inner = read_argument(odd[0] if odd and label == _STAND_IN else label, scope) if calls else None
    if inner is None:
        return None
    return Argument(ast.unparse(tree).replace(_STAND_IN, inner.name), inner.name, inner.run, calls)


def read_value(text: str, scope: Mapping[str, Any]) -> Argument | None:
    """An argument with one value in each row, which may be any expression of columns."""
    code, found = text.strip(), None
    with suppress(InputError):  # What the scope lacks may be a second column.
        found = read_argument(text, scope)
    if found is None:
        ticked = iter(re.findall("`([^`]*)`", code))
        try:
            tidy = ast.unparse(ast.parse(re.sub("`[^`]*`", _STAND_IN, code), mode="eval"))
        except (SyntaxError, ValueError):
            return None
        found = Argument.named(re.sub(_STAND_IN, lambda _: next(ticked, ""), tidy))
    return replace(found, code=code) if found.text else None


def _number(node: ast.expr) -> float | None:
    try:
        return float(ast.literal_eval(node))
    except (ValueError, TypeError, OverflowError):
        return None


def _peeled(node: ast.expr, scope: Mapping[str, Any], text: str) -> tuple[Call, ast.expr] | None:
    """The outermost call or operator, and what it is applied to."""
    keywords: list[ast.keyword] = []
    if isinstance(node, ast.Call):
        name, operands, keywords = ast.unparse(node.func), node.args, node.keywords
    elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        name, operands = _OPERATORS[type(node.op)], [node.left, node.right]
    elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        name, operands = _OPERATORS[type(node.op)], [node.operand]
    else:
        return None
    numbers = list(map(_number, operands))
    # In arithmetic a second name could mean a column or a variable, so it is not guessed.
    if None not in numbers or (name.startswith("np.") and numbers.count(None) > 1):
        return None
    at, own = numbers.index(None), scope.get(name)
    call = Call(
        name=name,
        before=[number for number in numbers[:at] if number is not None],
        after=[evaluated(operand, scope, text) for operand in operands[at + 1 :]],
        options={str(keyword.arg): evaluated(keyword.value, scope, text) for keyword in keywords},
        function=own if callable(own) else None,
    )
    return call, operands[at]
