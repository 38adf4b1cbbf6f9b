"""Reading the call of a penalised term, such as fn(X, mu=0.1), into arguments and options."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..errors import InputError
from .arguments import Argument, evaluated, read_argument, read_value
from .tokens import Token

_MARKS = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|[][(){},]""")
_OPTION = re.compile(r"\s*(?:\w+\s*=(?!=)|$)")


def read_arguments(texts: list[str], scope: Mapping[str, Any]) -> list[Argument] | None:
    """Any number of curves or columns, each perhaps inside transforms."""
    found = [argument for text in texts if (argument := read_argument(text, scope))]
    return found if len(found) == len(texts) else None


def one_argument(texts: list[str], scope: Mapping[str, Any]) -> list[Argument] | None:
    return read_arguments(texts, scope) if len(texts) == 1 else None


def values(count: int, texts: list[str], scope: Mapping[str, Any]) -> list[Argument] | None:
    """So many columns, or expressions of columns."""
    found = [argument for text in texts if (argument := read_value(text, scope))]
    return found if len(found) == len(texts) == count else None


def column_names(texts: list[str], scope: Mapping[str, Any]) -> list[Argument] | None:
    """The usual arguments: each is a column's name, perhaps in backticks."""
    found = read_arguments(texts, scope)
    return found if found and not any(each.run or each.calls for each in found) else None


class Syntax(NamedTuple):
    """How a kind of term is written."""

    example: str  # for error messages
    options: tuple[str, ...] = ("mu",)
    # Reads the text of the positional arguments. It gives None if they are not understood.
    arguments: Callable[[list[str], Mapping[str, Any]], list[Argument] | None] = column_names
    # The function that it is written with, if not its own kind; or two, whose product it is.
    functions: tuple[str, ...] = ()


@dataclass
class TermCall:
    kind: str  # the function's name
    arguments: list[Argument]
    options: dict[str, Any]
    by: list[Token] = field(default_factory=list)  # what it is multiplied by
    sign: str = "+"
    written: str = ""  # the positional arguments, just as in the formula
    joint: str | None = None  # the name of the correlated random effects that it is one of
    has_partners: bool = False  # whether other calls are among those, or only its own columns


def read_call(text: str, syntaxes: Mapping[str, Syntax], scope: Mapping[str, Any]) -> TermCall:
    """The call in `text`, with its options evaluated among the variables of `scope`."""
    function, _, inside = text.removesuffix(")").partition("(")
    positional, rest = _positional_and_options(inside)
    for kind in (function, *_written_with([function], syntaxes)):
        if (arguments := syntaxes[kind].arguments(positional, scope)) is not None:
            options = read_options(rest, text, syntaxes[kind], scope)
            return TermCall(kind, arguments, options, written=",".join(positional).strip())
    raise not_understood(text, syntaxes[function])


def _written_with(functions: list[str], syntaxes: Mapping[str, Syntax]) -> list[str]:
    return [kind for kind, each in syntaxes.items() if sorted(each.functions) == sorted(functions)]


def product_of(calls: list[TermCall], syntaxes: Mapping[str, Syntax]) -> TermCall | None:
    """The term that two calls make together, if any. It has their options in pairs, but for mu."""
    for kind in _written_with([call.kind for call in calls], syntaxes):
        calls = sorted(calls, key=lambda call: syntaxes[kind].functions.index(call.kind))
        first, second = (call.options for call in calls)
        if "mu" in first and "mu" in second:
            raise InputError(f"{syntaxes[kind].example} has one mu. Give it in one of the calls.")
        options = {
            name: value if name == "mu" else (first.get(name), second.get(name))
            for name, value in (first | second).items()
        }
        return TermCall(kind, [each for call in calls for each in call.arguments], options)
    return None


def not_understood(text: str, syntax: Syntax) -> InputError:
    return InputError(f"{text} is not understood. Write {syntax.example}.")


def read_options(code: str, text: str, syntax: Syntax, scope: Mapping[str, Any]) -> dict[str, Any]:
    """The values of the keywords in `code`, which is a part of the term `text`."""
    try:
        call = ast.parse(f"f({code})", mode="eval").body
    except SyntaxError:
        call = None
    if not isinstance(call, ast.Call) or call.args:
        raise not_understood(text, syntax)
    options = {}
    for keyword in call.keywords:
        if keyword.arg not in syntax.options:
            term = f"{kind}()" if (kind := text.partition("(")[0]) else text
            raise InputError(
                f"{term} has no option {keyword.arg!r}; it takes {', '.join(syntax.options)}."
            )
        options[keyword.arg] = evaluated(keyword.value, scope, f"{keyword.arg}= in {text}")
    return options


def split_arguments(text: str) -> list[str]:
    """The text between the commas that are outside all brackets and quotes."""
    pieces, start, depth = [], 0, 0
    for mark in _MARKS.finditer(text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] == "," and not depth:
            pieces.append(text[start : mark.start()])
            start = mark.end()
    return [*pieces, text[start:]]


def _positional_and_options(text: str) -> tuple[list[str], str]:
    """The text of each positional argument, and that of all the options."""
    pieces = split_arguments(text)
    count = next((k for k, piece in enumerate(pieces) if k and _OPTION.match(piece)), len(pieces))
    return pieces[:count], ",".join(pieces[count:])
