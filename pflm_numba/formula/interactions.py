"""Multiplying out a formula's interactions, within a limit that holds before the work is done."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from ..errors import InputError

MOST_TERMS = 20_000


class Expansion(NamedTuple):
    formula: Any
    squares: list[str]  # factors that were only multiplied by themselves, which changes nothing


def _within_limit(terms: Iterable[Any]) -> Any:
    found: dict[Any, None] = {}
    intercept = False
    for term in terms:
        found[term] = None
        intercept = intercept or term.factors[0].expr == "1"
        if len(found) - intercept > MOST_TERMS:
            raise InputError(
                f"The formula's interactions and transforms expand to more than {MOST_TERMS:,} "
                "terms. Build those columns beforehand, and add them with a dot."
            )
    return OrderedSet(found)


class _Resolver(DefaultOperatorResolver):  # type: ignore[misc]
    """formulaic's operators, with products that stop at the limit.

    Its own power goes through every tuple of terms, which for (a + ... + j)**10 never ends.
    """

    def __init__(self) -> None:
        super().__init__()
        self.squares: list[str] = []

    def _interact(self, left: Any, right: Any) -> Any:
        if len(left) == len(right) == 1:
            self.squares += [
                f.expr for a in left for b in right for f in a.factors if f in b.factors
            ]
        return _within_limit(a * b for a in left for b in right)

    def _cross(self, left: Any, right: Any) -> Any:
        return _within_limit([*left, *right, *self._interact(left, right)])

    def _power(self, base: Any, exponent: Any) -> Any:
        text = " + ".join(map(str, exponent))
        if not text.isdecimal() or not int(text):
            raise InputError(
                f"An exponent must be a whole number, not {text}. For a power, use I()."
            )
        result = base
        for _ in range(int(text) - 1):
            before, result = result, self._interact(result, base)
            if list(result) == list(before):
                break
        return result

    @property
    def operators(self) -> list[Any]:
        ours: dict[str, Callable[[Any, Any], Any]] = {
            ":": self._interact,
            "*": self._cross,
            "**": self._power,
            "^": self._power,
        }
        return [
            Operator(
                own.symbol,
                arity=own.arity,
                precedence=own.precedence,
                associativity=own.associativity,
                to_terms=ours[own.symbol],
            )
            if own.symbol in ours
            else own
            for own in super().operators
        ]


@lru_cache(maxsize=32)
def expand(text: str) -> Expansion:
    resolver = _Resolver()
    formula = Formula(text, _parser=DefaultFormulaParser(operator_resolver=resolver))
    _within_limit(formula)
    return Expansion(formula, list(dict.fromkeys(resolver.squares)))
