"""Reading random effects in lme4's notation: (1 | g), (0 + x | g), (x || g) and (1 | a/b)."""

import re
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from .arguments import Argument
from .term_calls import Syntax, TermCall, not_understood, read_options
from .tokens import CLOSE, OPEN, Piece, Token, split

KIND = "random"
BAR = Token("operator", "|")
SYNTAX = Syntax("a random effect in brackets, by itself: + (1 | g) or + (0 + x | g)")


def read_random_effects(piece: Piece, scope: Mapping[str, Any]) -> list[TermCall]:
    """One call for each variance that a bracketed piece stands for."""
    text = "".join(f" {text} " if text in "+|" else text for _, text in piece.tokens)
    text = text.replace("|  |", "||")
    if piece.tokens[0] != OPEN or piece.tokens[-1] != CLOSE or CLOSE in piece.tokens[:-1]:
        raise not_understood(text, SYNTAX)
    first, *rest = split(piece.tokens[1:-1], ",")
    code = ",".join("".join(token.text for token in part.tokens) for part in rest)
    left, *between, right = split(first.tokens, "|") if BAR in first.tokens else [first, first]
    effects, factors = _effects(left.tokens), _factors(right.tokens)
    if not effects or not factors or [part.tokens for part in between] not in ([], [[]]):
        raise not_understood(text, SYNTAX)
    if len(effects) > 1 and not between:
        raise InputError(
            f"{text} asks for correlated effects, which are not fitted. For independent ones, "
            "write || for |, or (1 | g) + (0 + x | g)."
        )
    options = read_options(code, text, SYNTAX, scope)
    return [
        TermCall(KIND, list(map(Argument.named, names)), options, by, piece.sign)
        for names in factors
        for by in effects
    ]


def _effects(tokens: list[Token]) -> list[list[Token]]:
    """What each effect multiplies, from the left of the bar. An intercept multiplies nothing."""
    intercept, slopes = True, []
    for piece in split(tokens, "+-"):
        if piece.tokens in ([("value", "0")], [("value", "1")]):
            intercept = (piece.tokens[0].text == "1") == (piece.sign == "+")
        elif piece.sign == "-" or any(kind == "value" for kind, _ in piece.tokens):
            return []
        elif piece.tokens:
            slopes.append(piece.tokens)
    return [[]] * (intercept and bool(tokens)) + slopes


def _factors(tokens: list[Token]) -> list[list[str]]:
    """The columns of each factor, from the right of the bar. a/b is a, and then a:b."""
    factors, names = list[list[str]](), list[str]()
    for piece in split(tokens, ":/"):
        kind, text = piece.tokens[0] if len(piece.tokens) == 1 else ("", "")
        declared = re.fullmatch(r"C\(\s*`?([^`(),]+?)`?\s*\)", text) if kind == "python" else None
        if kind != "name" and not declared:
            return []
        if piece.sign == "/":
            factors.append(list(names))
        names.append(declared[1] if declared else text.strip())
    return [*factors, names]
