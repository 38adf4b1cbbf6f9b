"""Taking a formula apart: the response, penalised terms, offsets and scalar terms."""

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import InputError, InputTypeError, outside_caller, shown
from .random_effects import BAR, read_random_effects
from .responses import ResponseCall, is_ours, response_call, strata_columns
from .term_calls import Syntax, TermCall, read_call
from .tokens import Piece, Token, split, tokens_of

_QUOTED = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`""")


@dataclass
class Parsed:
    formula: str
    response: list[Token]
    intercept: bool = True
    terms: list[TermCall] = field(default_factory=list)
    offsets: list[list[Token]] = field(default_factory=list)
    scalars: list[Piece] = field(default_factory=list)
    call: ResponseCall | None = None  # if the response is one that joins several columns
    strata: list[str] = field(default_factory=list)


def callers_scope() -> Mapping[str, Any]:
    """The variables of the first caller outside this package."""
    frame = outside_caller()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_call(token: Token, name: str) -> bool:
    return token.kind == "python" and token.text.startswith(name + "(") and token.text.endswith(")")


def parse(formula: object, scope: Mapping[str, Any], syntaxes: Mapping[str, Syntax]) -> Parsed:
    """`syntaxes` has the penalised terms by name, and `scope` the variables for their options."""
    if not isinstance(formula, str):
        raise InputTypeError(f"The formula comes first, as text; got {type(formula).__name__}.")
    tokens = tokens_of(formula)
    sides = split(tokens, "~")
    if (
        tokens.count(Token("operator", "~")) != 1
        or len(sides) != 2
        or not sides[0].tokens
        or not sides[1].tokens
    ):
        raise InputError(f"A formula reads 'response ~ terms', unlike {shown(formula)}.")
    parsed, pieces = Parsed(formula, sides[0].tokens), split(sides[1].tokens, "+-")
    if not pieces[-1].tokens:
        raise InputError(f"The formula ends in {pieces[-1].sign!r}; a term is missing.")
    parsed.call, negated = response_call(parsed.response, scope), False
    for piece in pieces:
        negated ^= piece.sign == "-"
        if piece.tokens:
            _place(Piece("-" if negated else "+", piece.tokens), parsed, scope, syntaxes)
            negated = False
    return parsed


def _place(
    piece: Piece, parsed: Parsed, scope: Mapping[str, Any], syntaxes: Mapping[str, Syntax]
) -> None:
    """Add a piece of the right-hand side to the part of `parsed` that it belongs to."""
    tokens, first = piece.tokens, piece.tokens[0]
    if tokens in ([("value", "0")], [("value", "1")]):
        parsed.intercept = (first.text == "1") == (piece.sign == "+")
    elif len(tokens) == 1 and _is_call(first, "offset") and piece.sign == "+":
        parsed.offsets.append([Token("python", "I" + first.text.removeprefix("offset"))])
    elif len(tokens) == 1 and is_ours(first, "strata", scope) and piece.sign == "+":
        parsed.strata += strata_columns(first, scope)
    elif BAR in tokens:
        parsed.terms += read_random_effects(piece, scope)
    elif name := _term_called(tokens, syntaxes):
        parts = split(tokens, ":*")
        factors = [part.tokens[0] for part in parts if len(part.tokens) == 1]
        by = [factor for factor in factors if not _term_called([factor], syntaxes)]
        calls = [factor for factor in factors if _is_call(factor, name)]
        if len(calls) != 1 or len(parts) > 2 or len(by) + 1 != len(parts):
            raise InputError(
                f"{name}(X) stands alone, or as {name}(X):g or {name}(X)*g, outside brackets "
                "and calls."
            )
        call = replace(read_call(calls[0].text, syntaxes[name], scope), sign=piece.sign)
        if parts[-1].sign == "*":
            parsed.terms.append(call)
            parsed.scalars.append(Piece(piece.sign, by))
        parsed.terms.append(replace(call, by=by))
    else:
        parsed.scalars.append(piece)


def _term_called(tokens: list[Token], names: Iterable[str]) -> str | None:
    """The first of `names` that is called anywhere in the tokens."""
    for token in tokens:
        for name in names if token.kind == "python" else ():
            if re.search(rf"(?<![\w.]){re.escape(name)}\(", _QUOTED.sub("", token.text)):
                return name
    return None
