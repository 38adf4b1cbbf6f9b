"""Reading the call of a penalised term, such as fn(X, mu=0.1), into arguments and options."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .tokens import Token

_NAME = re.compile(r"\s*(?:`([^`]*)`|([\w.]+))\s*")
_MARKS = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|[][(){},]""")
_OPTION = re.compile(r"\s*(?:\w+\s*=(?!=)|$)")


def column_names(arguments: list[str]) -> list[str] | None:
    """The usual arguments: each is a column's name, perhaps in backticks."""
    found = list(map(_NAME.fullmatch, arguments))
    names = [(name[1] or name[2] or "").strip() for name in found if name]
    return names if len(names) == len(arguments) else None


class Syntax(NamedTuple):
    """How a kind of term is written."""

    example: str  # for error messages
    options: tuple[str, ...] = ("mu",)
    # From the text of each positional argument to names, or to None if they are not understood.
    arguments: Callable[[list[str]], list[str] | None] = column_names


@dataclass
class TermCall:
    kind: str  # the function's name
    arguments: list[str]
    options: dict[str, Any]
    by: list[Token] = field(default_factory=list)  # what it is multiplied by
    sign: str = "+"


def read_call(text: str, syntax: Syntax, scope: Mapping[str, Any]) -> TermCall:
    """The call in `text`, with its options evaluated among the variables of `scope`."""
    kind, _, inside = text.removesuffix(")").partition("(")
    positional, rest = _split_arguments(inside)
    arguments = syntax.arguments(positional)
    try:
        call = ast.parse(f"f({rest})", mode="eval").body
    except SyntaxError:
        call = None
    if arguments is None or not isinstance(call, ast.Call) or call.args:
        raise InputError(f"{text} is not understood. Write {syntax.example}.")
    options, names = {}, {"np": np, **scope} if call.keywords else {}
    for keyword in call.keywords:
        if keyword.arg not in syntax.options:
            raise InputError(
                f"{kind}() has no option {keyword.arg!r}; it takes {', '.join(syntax.options)}."
            )
        try:
            options[keyword.arg] = eval(compile(ast.Expression(keyword.value), kind, "eval"), names)
        except Exception as error:
            raise InputError(f"{keyword.arg}= in {text} cannot be evaluated: {error}") from error
    return TermCall(kind, arguments, options)


def _split_arguments(text: str) -> tuple[list[str], str]:
    """The text of each positional argument, and that of all the options."""
    positional, start, depth = [], 0, 0
    for mark in _MARKS.finditer(text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] == "," and not depth:
            positional.append(text[start : mark.start()])
            start = mark.end()
            if _OPTION.match(text, start):
                return positional, text[start:]
    return [*positional, text[start:]], ""
