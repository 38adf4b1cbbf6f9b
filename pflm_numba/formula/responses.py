"""Parsing Surv(...), cbind(...) and strata(...)."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from .term_calls import column_names, split_arguments
from .tokens import Token

_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)
_EXAMPLES = {
    "Surv": "Surv(time, event) or Surv(start, stop, event)",
    "cbind": "cbind(ill, well) or cbind(fat, water, protein)",
}
# The position of each keyword argument of Surv, under R's names and their common synonyms.
_SURV_POSITIONS = {"time": 0, "start": 0, "time2": 1, "stop": 1, "event": 2}


class ResponseCall(NamedTuple):
    function: str
    arguments: list[str]  # the source text of each argument


def is_special_call(token: Token, name: str, scope: Mapping[str, Any]) -> bool:
    """Whether the token is a call of `name` that no function in the caller's scope shadows."""
    called = token.kind == "python" and token.text.startswith(name + "(")
    return called and token.text.endswith(")") and not callable(scope.get(name))


def _argument_text(token: Token) -> str:
    return token.text.partition("(")[2].removesuffix(")")


def response_call(tokens: list[Token], scope: Mapping[str, Any]) -> ResponseCall | None:
    """Parse the left-hand side as Surv(...) or cbind(...). Returns None if it is neither."""
    name = next((name for name in _EXAMPLES if is_special_call(tokens[0], name, scope)), None)
    if name is None or len(tokens) > 1:
        return None
    texts, by_position = split_arguments(_argument_text(tokens[0])), {}
    for position, text in enumerate(texts):
        keyword = _KEYWORD.fullmatch(text)
        slot = _SURV_POSITIONS.get(keyword[1], -1) if keyword and name == "Surv" else position
        by_position[slot] = (keyword[2] if keyword else text).strip()
    is_valid = (
        -1 not in by_position and len(by_position) == len(texts) and all(by_position.values())
    )
    if not is_valid or len(texts) < 2 or (name == "Surv" and len(texts) > 3):
        raise InputError(f"{tokens[0].text} is not understood. Write {_EXAMPLES[name]}.")
    return ResponseCall(name, [by_position[slot] for slot in sorted(by_position)])


def strata_columns(token: Token, scope: Mapping[str, Any]) -> list[str]:
    arguments = column_names(split_arguments(_argument_text(token)), scope)
    if not arguments:
        raise InputError(f"{token.text} is not understood. Write strata(g) or strata(a, b).")
    return [argument.name for argument in arguments]
