"""Parsing group(a + b + c): scalar terms that the group lasso selects together."""

from typing import NamedTuple

from ..errors import InputError
from .tokens import Piece, Token, split, tokens_of


class WrittenGroup(NamedTuple):
    name: str
    pieces: list[Piece]


def read_group(call: Token, sign: str) -> WrittenGroup:
    inside = call.text.removeprefix("group(").removesuffix(")")
    pieces = split(tokens_of(inside), "+-")
    tokens = [token for piece in pieces for token in piece.tokens]
    is_sum = all(piece.sign == "+" and piece.tokens for piece in pieces)
    if sign != "+" or not is_sum or any(text in (",", "|", "~", "0", "1") for _, text in tokens):
        raise InputError(
            f"{sign} {call.text} is not understood. A group is added to the formula, and holds a "
            "sum of scalar terms: group(g), group(a + b + c) or group(bs(z, df=5))."
        )
    return WrittenGroup(f"group({inside.strip()})", pieces)
