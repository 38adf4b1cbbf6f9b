"""Parsing the call of a penalised term, such as fn(X, mu=0.1), into arguments and options."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..errors import InputError
from .arguments import Argument, evaluated, read_argument, read_value
from .tokens import Token

_DELIMITERS = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|[][(){},]""")
_OPTION = re.compile(r"\s*(?:\w+\s*=(?!=)|$)")


def read_arguments(texts: list[str], scope: Mapping[str, Any]) -> list[Argument] | None:
    """Parse any number of curves or columns, each optionally inside transforms."""
    arguments = [argument for text in texts if (argument := read_argument(text, scope))]
    return arguments if len(arguments) == len(texts) else None


def one_argument(texts: list[str], scope: Mapping[str, Any]) -> list[Argument] | None:
    return read_arguments(texts, scope) if len(texts) == 1 else None


def values(count: int, texts: list[str], scope: Mapping[str, Any]) -> list[Argument] | None:
    """Parse exactly `count` columns or expressions of columns."""
    arguments = [argument for text in texts if (argument := read_value(text, scope))]
    return arguments if len(arguments) == len(texts) == count else None


def column_names(texts: list[str], scope: Mapping[str, Any]) -> list[Argument] | None:
    """Parse bare column names, optionally in backticks. This is the default for a `Syntax`."""
    arguments = read_arguments(texts, scope)
    return arguments if arguments and not any(arg.run or arg.calls for arg in arguments) else None


class Syntax(NamedTuple):
    """How a kind of term is written."""

    example: str  # for error messages
    options: tuple[str, ...] = ("mu",)
    # Parses the positional arguments, and returns None if they are invalid.
    arguments: Callable[[list[str], Mapping[str, Any]], list[Argument] | None] = column_names
    # The function that the term is written with, if that differs from its kind; or the two
    # functions whose product it is.
    functions: tuple[str, ...] = ()


@dataclass
class TermCall:
    """A penalised term as parsed, not yet matched to any data."""

    kind: str  # the function's name
    arguments: list[Argument]
    options: dict[str, Any]
    by: list[Token] = field(default_factory=list)  # the variable that multiplies it, as mgcv's by=
    sign: str = "+"
    written: str = ""  # the positional arguments, verbatim
    joint: str | None = None  # the name of its block of correlated random effects
    has_partners: bool = False  # whether that block includes other calls


def read_call(text: str, syntaxes: Mapping[str, Syntax], scope: Mapping[str, Any]) -> TermCall:
    """Parse the call in `text`, evaluating its options in `scope`."""
    function, _, inside = text.removesuffix(")").partition("(")
    positional, option_text = _positional_and_options(inside)
    for kind in (function, *_kinds_written_with([function], syntaxes)):
        if (arguments := syntaxes[kind].arguments(positional, scope)) is not None:
            options = read_options(option_text, text, syntaxes[kind], scope)
            return TermCall(kind, arguments, options, written=",".join(positional).strip())
    raise not_understood(text, syntaxes[function])


def _kinds_written_with(functions: list[str], syntaxes: Mapping[str, Syntax]) -> list[str]:
    return [
        kind for kind, syntax in syntaxes.items() if sorted(syntax.functions) == sorted(functions)
    ]


def product_of(calls: list[TermCall], syntaxes: Mapping[str, Syntax]) -> TermCall | None:
    """The term that is the product of two calls, or None. All options but mu become pairs."""
    for kind in _kinds_written_with([call.kind for call in calls], syntaxes):
        calls = sorted(calls, key=lambda call: syntaxes[kind].functions.index(call.kind))
        first, second = (call.options for call in calls)
        if "mu" in first and "mu" in second:
            raise InputError(f"{syntaxes[kind].example} has one mu. Give it in one of the calls.")
        options = {
            name: value if name == "mu" else (first.get(name), second.get(name))
            for name, value in (first | second).items()
        }
        return TermCall(kind, [argument for call in calls for argument in call.arguments], options)
    return None


def not_understood(text: str, syntax: Syntax) -> InputError:
    return InputError(f"{text} is not understood. Write {syntax.example}.")


def read_options(code: str, text: str, syntax: Syntax, scope: Mapping[str, Any]) -> dict[str, Any]:
    """Evaluate the keyword arguments in `code`. `text` is the whole term, for error messages."""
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
    """Split at the commas that are outside all brackets and quotes."""
    pieces, start, depth = [], 0, 0
    for delimiter in _DELIMITERS.finditer(text):
        depth += (delimiter[0] in "([{") - (delimiter[0] in ")]}")
        if delimiter[0] == "," and not depth:
            pieces.append(text[start : delimiter.start()])
            start = delimiter.end()
    return [*pieces, text[start:]]


def _positional_and_options(text: str) -> tuple[list[str], str]:
    """Split a call's arguments into a list of positional ones and the text of the keywords."""
    pieces = split_arguments(text)
    count = next((k for k, piece in enumerate(pieces) if k and _OPTION.match(piece)), len(pieces))
    return pieces[:count], ",".join(pieces[count:])
