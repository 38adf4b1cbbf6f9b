"""Cutting a formula into tokens, with runs such as z1 + ... + z9 written out."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize

from ..errors import InputError

MOST_NAMES = 1_000_000


_NUMBERED = re.compile(r"(.*?)(\d{1,18})(\D*)", re.DOTALL)
_PLAIN = re.compile(r"( *(?:([a-zA-Z_]\w*\([\w +]*\))|([a-zA-Z_]\w*)|([+~])) *)", re.ASCII)


class Token(NamedTuple):
    kind: str  # "name", "python", "value", "operator" or "context"
    text: str


PLUS, DOT = Token("operator", "+"), Token("value", ".")
OPEN, CLOSE = Token("context", "("), Token("context", ")")


@dataclass
class Piece:
    """What stands between two signs at the top level."""

    sign: str
    tokens: list[Token]


def numbered_run(first: str, last: str) -> Iterator[str]:
    start, stop = _NUMBERED.fullmatch(first), _NUMBERED.fullmatch(last)
    if not start or not stop or start.group(1, 3) != stop.group(1, 3):
        raise InputError(f"'{first} + ... + {last}' needs names that differ only in a number.")
    low, high = int(start[2]), int(stop[2])
    if not 0 <= high - low < MOST_NAMES:
        raise InputError(
            f"'{first} + ... + {last}' must count upward, over at most {MOST_NAMES:,} names."
        )
    return (f"{start[1]}{k:0{len(start[2])}d}{start[3]}" for k in range(low, high + 1))


def _plain_tokens(text: str) -> list[Token] | None:
    """A quick way for a sum of names and of calls on such sums, which may have thousands."""
    found = _PLAIN.findall(text)
    if sum(len(each[0]) for each in found) < len(text):
        return None
    return [
        Token("python" if call else "name" if name else "operator", call or name or mark)
        for _, call, name, mark in found
    ]


def tokens_of(text: str) -> list[Token]:
    if plain := _plain_tokens(text):
        return plain
    try:
        found = [(token.kind.value, token.token) for token in tokenize(text) if token.kind]
    except FormulaicError as error:
        raise InputError(f"The formula cannot be read: {error}") from None
    tokens: list[Token] = []
    for kind, text in found:
        if kind == "operator" and text != "in":
            tokens += [Token(kind, mark) for mark in re.findall(r"\*\*|.", text)]
        else:
            tokens.append(Token(kind, text))
    return _expand_dots(tokens)


def _expand_dots(tokens: list[Token]) -> list[Token]:
    expanded, names = list[Token](), 0
    for at, token in enumerate(tokens):
        if token.text not in ("...", "…") or token.kind == "name":
            expanded.append(token)
            continue
        around = tokens[max(at - 2, 0) : at] + tokens[at + 1 : at + 3]
        if (
            len(around) < 4
            or around[1:3] != [PLUS, PLUS]
            or {around[0].kind, around[3].kind} != {"name"}
        ):
            raise InputError("The dots stand between two numbered names: z1 + ... + z9.")
        if tokens[max(at - 3, 0)] == ("operator", "-"):
            raise InputError("To remove a run, put it in brackets: - (z1 + ... + z9).")
        del expanded[-2:]
        for name in numbered_run(around[0].text, around[3].text):
            expanded += [Token("name", name), PLUS]
            if (names := names + 1) > MOST_NAMES:
                raise InputError(f"The formula's runs have more than {MOST_NAMES:,} names.")
        expanded.pop()  # The last name follows once more, which adds nothing.
    return expanded


def split(tokens: list[Token], marks: str) -> list[Piece]:
    """Cut at each of the operators `marks` that is outside all brackets."""
    pieces, depth = [Piece("+", [])], 0
    for token in tokens:
        kind, text = token
        depth += (kind == "context") * (1 if text in "([" else -1)
        if depth < 0:
            break
        if kind == "operator" and depth == 0 and text in marks:
            pieces.append(Piece(text, []))
        else:
            pieces[-1].tokens.append(token)
    if depth:
        raise InputError("The formula's brackets do not match.")
    return pieces
