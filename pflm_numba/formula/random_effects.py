"""Parsing random effects in lme4's notation: (1 | g), (x | g), (x || g) and (1 | a/b)."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .arguments import Argument
from .term_calls import Syntax, TermCall, not_understood, read_options
from .tokens import CLOSE, OPEN, Piece, Token, split

KIND = "random"
BAR = Token("operator", "|")
SYNTAX = Syntax("a random effect in brackets, by itself: + (1 | g) or + (x | g)")


def read_random_effects(piece: Piece, scope: Mapping[str, Any]) -> list[TermCall]:
    """Parse a bracketed random-effects term into one `TermCall` for each variance component."""
    text = "".join(f" {text} " if text in "+|" else text for _, text in piece.tokens)
    text = text.replace("|  |", "||")
    if piece.tokens[0] != OPEN or piece.tokens[-1] != CLOSE or CLOSE in piece.tokens[:-1]:
        raise not_understood(text, SYNTAX)
    first, *option_pieces = split(piece.tokens[1:-1], ",")
    code = ",".join("".join(token.text for token in part.tokens) for part in option_pieces)
    lhs, *between, rhs = split(first.tokens, "|") if BAR in first.tokens else [first, first]
    effects, factors = _effects(lhs.tokens), _grouping_factors(rhs.tokens)
    if not effects or not factors or [part.tokens for part in between] not in ([], [[]]):
        raise not_understood(text, SYNTAX)
    options, calls = read_options(code, text, SYNTAX, scope), []
    slopes = " + ".join("".join(token.text for token in by) for by in effects if by)
    for names in factors:
        joint = f"({'0 + ' * bool(effects[0])}{slopes} | {':'.join(names)})"
        call = TermCall(KIND, list(map(Argument.named, names)), options, sign=piece.sign)
        if slopes and not between:
            call = replace(call, joint=joint, has_partners=len(effects) > 1)
        calls += [replace(call, by=by) for by in effects]
    return calls


def _effects(tokens: list[Token]) -> list[list[Token]]:
    """The covariate of each effect on the left of the bar. The intercept's is an empty list."""
    intercept, slopes = True, []
    for piece in split(tokens, "+-"):
        if piece.tokens in ([("value", "0")], [("value", "1")]):
            intercept = (piece.tokens[0].text == "1") == (piece.sign == "+")
        elif piece.sign == "-" or any(kind == "value" for kind, _ in piece.tokens):
            return []
        elif piece.tokens:
            slopes.append(piece.tokens)
    return [[]] * (intercept and bool(tokens)) + slopes


def _grouping_factors(tokens: list[Token]) -> list[list[str]]:
    """The columns of each grouping factor on the right of the bar. a/b expands to a and a:b."""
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
