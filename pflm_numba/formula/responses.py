"""Reading the calls that make a response of several columns, and strata()."""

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
# The places of Surv's arguments under the names that R, and common use, give them.
_PLACES = {"time": 0, "start": 0, "time2": 1, "stop": 1, "event": 2}


class ResponseCall(NamedTuple):
    function: str
    arguments: list[str]  # the code of each


def is_ours(token: Token, name: str, scope: Mapping[str, Any]) -> bool:
    """Whether the token is a call of `name`, and the caller has no function of that name."""
    called = token.kind == "python" and token.text.startswith(name + "(")
    return called and token.text.endswith(")") and not callable(scope.get(name))


def _inside(token: Token) -> str:
    return token.text.partition("(")[2].removesuffix(")")


def response_call(tokens: list[Token], scope: Mapping[str, Any]) -> ResponseCall | None:
    """The left of a formula as Surv(...) or cbind(...), if it is one of them."""
    name = next((name for name in _EXAMPLES if is_ours(tokens[0], name, scope)), None)
    if name is None or len(tokens) > 1:
        return None
    texts, by_place = split_arguments(_inside(tokens[0])), {}
    for position, text in enumerate(texts):
        keyword = _KEYWORD.fullmatch(text)
        place = _PLACES.get(keyword[1], -1) if keyword and name == "Surv" else position
        by_place[place] = (keyword[2] if keyword else text).strip()
    sound = -1 not in by_place and len(by_place) == len(texts) and all(by_place.values())
    if not sound or len(texts) < 2 or (name == "Surv" and len(texts) > 3):
        raise InputError(f"{tokens[0].text} is not understood. Write {_EXAMPLES[name]}.")
    return ResponseCall(name, [by_place[place] for place in sorted(by_place)])


def strata_columns(token: Token, scope: Mapping[str, Any]) -> list[str]:
    found = column_names(split_arguments(_inside(token)), scope)
    if not found:
        raise InputError(f"{token.text} is not understood. Write strata(g) or strata(a, b).")
    return [argument.name for argument in found]
