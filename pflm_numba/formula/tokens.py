"""Tokenising a formula, and expanding ranges such as z1 + ... + z9."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize

from ..errors import InputError

MAX_NAMES = 1_000_000


_NUMBERED = re.compile(r"(.*?)(\d{1,18})(\D*)", re.DOTALL)
_PLAIN = re.compile(r"( *(?:([a-zA-Z_]\w*\([\w +]*\))|([a-zA-Z_]\w*)|([+~])) *)", re.ASCII)


class Token(NamedTuple):
    kind: str  # "name", "python", "value", "operator" or "context"
    text: str


PLUS, DOT = Token("operator", "+"), Token("value", ".")
OPEN, CLOSE = Token("context", "("), Token("context", ")")


@dataclass
class Piece:
    """The tokens between two top-level operators. `sign` is the operator that precedes them."""

    sign: str
    tokens: list[Token]


def numbered_run(first: str, last: str) -> Iterator[str]:
    """The names from `first` to `last`, zero-padded as `first` is."""
    start, stop = _NUMBERED.fullmatch(first), _NUMBERED.fullmatch(last)
    if not start or not stop or start.group(1, 3) != stop.group(1, 3):
        raise InputError(f"'{first} + ... + {last}' needs names that differ only in a number.")
    low, high = int(start[2]), int(stop[2])
    if not 0 <= high - low < MAX_NAMES:
        raise InputError(
            f"'{first} + ... + {last}' must count upward, over at most {MAX_NAMES:,} names."
        )
    return (f"{start[1]}{k:0{len(start[2])}d}{start[3]}" for k in range(low, high + 1))


def _plain_tokens(text: str) -> list[Token] | None:
    """Fast path for sums of names and simple calls, which may have thousands of terms."""
    matches = _PLAIN.findall(text)
    if sum(len(match[0]) for match in matches) < len(text):
        return None
    return [
        Token("python" if call else "name" if name else "operator", call or name or operator)
        for _, call, name, operator in matches
    ]


def tokens_of(text: str) -> list[Token]:
    if plain := _plain_tokens(text):
        return plain
    try:
        raw_tokens = [(token.kind.value, token.token) for token in tokenize(text) if token.kind]
    except FormulaicError as error:
        raise InputError(f"The formula cannot be read: {error}") from None
    tokens: list[Token] = []
    for kind, text in raw_tokens:
        if kind == "operator" and text != "in":
            tokens += [Token(kind, symbol) for symbol in re.findall(r"\*\*|.", text)]
        else:
            tokens.append(Token(kind, text))
    return _expand_ellipses(tokens)


def _expand_ellipses(tokens: list[Token]) -> list[Token]:
    expanded, n_names = list[Token](), 0
    for position, token in enumerate(tokens):
        if token.text not in ("...", "…") or token.kind == "name":
            expanded.append(token)
            continue
        neighbours = tokens[max(position - 2, 0) : position] + tokens[position + 1 : position + 3]
        if (
            len(neighbours) < 4
            or neighbours[1:3] != [PLUS, PLUS]
            or {neighbours[0].kind, neighbours[3].kind} != {"name"}
        ):
            raise InputError("The dots stand between two numbered names: z1 + ... + z9.")
        if tokens[max(position - 3, 0)] == ("operator", "-"):
            raise InputError("To remove a run, put it in brackets: - (z1 + ... + z9).")
        del expanded[-2:]
        for name in numbered_run(neighbours[0].text, neighbours[3].text):
            expanded += [Token("name", name), PLUS]
            if (n_names := n_names + 1) > MAX_NAMES:
                raise InputError(f"The formula's runs have more than {MAX_NAMES:,} names.")
        expanded.pop()  # The last name follows again, and a repeated term is ignored.
    return expanded


def split(tokens: list[Token], operators: str) -> list[Piece]:
    """Split at each of the `operators` that is outside all brackets."""
    pieces, depth = [Piece("+", [])], 0
    for token in tokens:
        kind, text = token
        depth += (kind == "context") * (1 if text in "([" else -1)
        if depth < 0:
            break
        if kind == "operator" and depth == 0 and text in operators:
            pieces.append(Piece(text, []))
        else:
            pieces[-1].tokens.append(token)
    if depth:
        raise InputError("The formula's brackets do not match.")
    return pieces
