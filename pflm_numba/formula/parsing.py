"""Taking a formula apart: `fn` terms, offsets and plain columns out, the rest to formulaic."""

import ast
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize

from ..errors import InputError, InputTypeError, outside_caller, shown
from ..terms import kernels

MOST_NAMES = 1_000_000
FN_OPTIONS = ("grid", "kernel", "mu")
_NUMBERED = re.compile(r"(.*?)(\d{1,18})(\D*)", re.DOTALL)
_LABEL = r"\s*(?:`([^`]*)`|([-\w.]+))\s*"
_FN = re.compile(rf"fn\({_LABEL}(?::{_LABEL})?(?:,(.*))?\)", re.DOTALL)

# A token's kind ("name", "python", "value", "operator" or "context") and its text.
Token = tuple[str, str]


@dataclass
class Piece:
    """What stands between two signs at the top level."""

    sign: str
    tokens: list[Token]


@dataclass
class FnCall:
    name: str
    run: list[str] | None
    options: dict[str, Any]
    by: list[Token]
    sign: str


@dataclass
class Parsed:
    response: list[Token]
    intercept: bool = True
    curves: list[FnCall] = field(default_factory=list)
    offsets: list[list[Token]] = field(default_factory=list)
    scalars: list[Piece] = field(default_factory=list)


def callers_scope() -> Mapping[str, Any]:
    """The variables of the first caller outside this package."""
    frame = outside_caller()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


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


def _tokens(text: str) -> list[Token]:
    try:
        found = [(token.kind.value, token.token) for token in tokenize(text) if token.kind]
    except FormulaicError as error:
        raise InputError(f"The formula cannot be read: {error}") from None
    tokens: list[Token] = []
    for kind, own in found:
        if kind == "operator" and own != "in":
            tokens += [(kind, mark) for mark in re.findall(r"\*\*|.", own)]
        else:
            tokens.append((kind, own))
    return _expand_dots(tokens)


def _expand_dots(tokens: list[Token]) -> list[Token]:
    plus, expanded, names = ("operator", "+"), list[Token](), 0
    for at, token in enumerate(tokens):
        if token[1] not in ("...", "…") or token[0] == "name":
            expanded.append(token)
            continue
        around = tokens[max(at - 2, 0) : at] + tokens[at + 1 : at + 3]
        if (
            len(around) < 4
            or around[1:3] != [plus, plus]
            or {around[0][0], around[3][0]} != {"name"}
        ):
            raise InputError("The dots stand between two numbered names: z1 + ... + z9.")
        if tokens[max(at - 3, 0)] == ("operator", "-"):
            raise InputError("To remove a run, put it in brackets: - (z1 + ... + z9).")
        del expanded[-2:]
        for name in numbered_run(around[0][1], around[3][1]):
            expanded += [("name", name), plus]
            if (names := names + 1) > MOST_NAMES:
                raise InputError(f"The formula's runs have more than {MOST_NAMES:,} names.")
        expanded.pop()  # The last name follows once more, which adds nothing.
    return expanded


def _split(tokens: list[Token], marks: str) -> list[Piece]:
    pieces, depth = [Piece("+", [])], 0
    for kind, text in tokens:
        depth += (kind == "context") * (1 if text in "([" else -1)
        if depth < 0:
            break
        if kind == "operator" and depth == 0 and text in marks:
            pieces.append(Piece(text, []))
        else:
            pieces[-1].tokens.append((kind, text))
    if depth:
        raise InputError("The formula's brackets do not match.")
    return pieces


def _is_call(token: Token, name: str) -> bool:
    return token[0] == "python" and token[1].startswith(name + "(") and token[1].endswith(")")


def parse(formula: Any, scope: Mapping[str, Any]) -> Parsed:
    if not isinstance(formula, str):
        raise InputTypeError(f"The formula comes first, as text; got {type(formula).__name__}.")
    tokens = _tokens(formula)
    if ("operator", "|") in tokens:
        raise InputError(
            "A formula has no |, and no random effects such as (1 | g). For dependent rows, pass "
            'groups="g", or add C(g).'
        )
    sides = _split(tokens, "~")
    if (
        tokens.count(("operator", "~")) != 1
        or len(sides) != 2
        or not sides[0].tokens
        or not sides[1].tokens
    ):
        raise InputError(f"A formula reads 'response ~ terms', unlike {shown(formula)}.")
    parsed, pieces = Parsed(sides[0].tokens), _split(sides[1].tokens, "+-")
    if not pieces[-1].tokens:
        raise InputError(f"The formula ends in {pieces[-1].sign!r}; a term is missing.")
    negated = False
    for piece in pieces:
        negated ^= piece.sign == "-"
        if piece.tokens:
            _place(Piece("-" if negated else "+", piece.tokens), parsed, scope)
            negated = False
    return parsed


def _place(piece: Piece, parsed: Parsed, scope: Mapping[str, Any]) -> None:
    tokens = piece.tokens
    if tokens in ([("value", "0")], [("value", "1")]):
        parsed.intercept = (tokens[0][1] == "1") == (piece.sign == "+")
    elif len(tokens) == 1 and _is_call(tokens[0], "offset") and piece.sign == "+":
        parsed.offsets.append([("python", "I" + tokens[0][1].removeprefix("offset"))])
    elif not any(kind == "python" and re.search(r"(?<![\w.`])fn\(", text) for kind, text in tokens):
        parsed.scalars.append(piece)
    else:
        parts = _split(tokens, ":*")
        factors = [own.tokens for own in parts]
        calls = [own for own in factors if _is_call(own[0], "fn")] if all(factors) else []
        if len(calls) != 1 or len(factors) > 2 or any(len(own) > 1 for own in factors):
            raise InputError(
                "fn(X) stands alone, or as fn(X):g or fn(X)*g, outside brackets and calls."
            )
        by = [own[0] for own in factors if own is not calls[0]]
        call = _fn_call(calls[0][0][1], by, piece.sign, scope)
        if parts[-1].sign == "*":
            parsed.curves.append(replace(call, by=[]))
            parsed.scalars.append(Piece(piece.sign, by))
        parsed.curves.append(call)


def _fn_call(text: str, by: list[Token], sign: str, scope: Mapping[str, Any]) -> FnCall:
    found = _FN.fullmatch(text)
    try:
        call = ast.parse(f"f({found[5] or ''})", mode="eval").body if found else None
    except SyntaxError:
        call = None
    if not found or not isinstance(call, ast.Call) or call.args:
        raise InputError(
            f"{text} is not understood. Write fn(X), fn(`850`:`1050`) or fn(X, grid=t)."
        )
    ours = {name: getattr(kernels, name) for name in ("Matern", "Gaussian", "Periodic")}
    options, names = {}, {"np": np, **ours, **scope} if call.keywords else {}
    for keyword in call.keywords:
        if keyword.arg not in FN_OPTIONS:
            raise InputError(
                f"fn() has no option {keyword.arg!r}; it takes {', '.join(FN_OPTIONS)}."
            )
        try:
            options[keyword.arg] = eval(compile(ast.Expression(keyword.value), "fn", "eval"), names)
        except Exception as error:
            raise InputError(f"{keyword.arg}= in {text} cannot be evaluated: {error}") from error
    labels = [own.strip() for own in found.groups()[:4] if own is not None]
    return FnCall(":".join(labels), labels if len(labels) > 1 else None, options, by, sign)
