"""Taking a formula apart: the response, penalised terms, offsets and scalar terms."""

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import InputError, InputTypeError, outside_caller, shown
from .groups import WrittenGroup, read_group
from .random_effects import BAR, read_random_effects
from .responses import ResponseCall, is_ours, response_call, strata_columns
from .term_calls import Syntax, TermCall, product_of, read_call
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
    responses: list[Token] = field(default_factory=list)  # all, if this is one of several
    strata: list[str] = field(default_factory=list)
    groups: list[WrittenGroup] = field(default_factory=list)  # whose pieces are among the scalars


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
    elif len(tokens) == 1 and is_ours(first, "group", scope):
        others = [*_functions(syntaxes), "offset", "strata"] if first.text.count("(") > 1 else []
        if name := _term_called(tokens, others):
            raise InputError(f"group() holds scalars, and {name}() is none. Write it outside.")
        parsed.groups.append(group := read_group(first, piece.sign))
        parsed.scalars += group.pieces
    elif BAR in tokens:
        parsed.terms += read_random_effects(piece, scope)
    elif _term_called(tokens, _functions(syntaxes)):
        _place_term(piece, parsed, scope, syntaxes)
    else:
        parsed.scalars.append(piece)


def _functions(syntaxes: Mapping[str, Syntax]) -> list[str]:
    return [kind for kind, syntax in syntaxes.items() if not syntax.functions]


def _place_term(
    piece: Piece, parsed: Parsed, scope: Mapping[str, Any], syntaxes: Mapping[str, Syntax]
) -> None:
    """A term's call, or two that make a term together, perhaps times one other factor."""
    names, parts = _functions(syntaxes), split(piece.tokens, ":*")
    name, stars = _term_called(piece.tokens, names), [part.sign == "*" for part in parts]
    misplaced = InputError(
        f"{name}(X) stands alone, or as {name}(X):g or {name}(X)*g, outside brackets and calls. "
        "The one product of two terms is fn(X):s(z), which takes :g or *g in turn."
    )
    factors = [part.tokens[0] for part in parts if len(part.tokens) == 1]
    by = [factor for factor in factors if not _term_called([factor], names)]
    written = [factor for factor in factors if any(_is_call(factor, each) for each in names)]
    if len(by) > 1 or len(written) > 2 or len(by) + len(written) != len(parts):
        raise misplaced
    calls = [read_call(factor.text, syntaxes, scope) for factor in written]
    call = product_of(calls, syntaxes) if calls[1:] else calls[0]
    # Of three factors, only the one that is no term may be crossed with the others.
    if call is None or (len(parts) == 3 and stars[factors.index(written[1])]):
        raise misplaced
    call = replace(call, sign=piece.sign)
    if any(stars) and by:
        parsed.terms.append(call)
        parsed.scalars.append(Piece(piece.sign, by))
    elif any(stars):  # The product holds its first term already.
        second = syntaxes[call.kind].functions[1]
        parsed.terms += [replace(each, sign=piece.sign) for each in calls if each.kind == second]
    parsed.terms.append(replace(call, by=by))


def _term_called(tokens: list[Token], names: Iterable[str]) -> str | None:
    """The first of `names` that is called anywhere in the tokens."""
    for token in tokens:
        for name in names if token.kind == "python" else ():
            if re.search(rf"(?<![\w.]){re.escape(name)}\(", _QUOTED.sub("", token.text)):
                return name
    return None
