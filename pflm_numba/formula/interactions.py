"""Expanding a formula's interactions, with a limit on terms that is enforced along the way."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from ..errors import InputError

MAX_TERMS = 20_000


class Expansion(NamedTuple):
    formula: SimpleFormula
    squares: list[str]  # factors interacted with themselves, which is a no-op: a:a is a


def _within_limit(terms: Iterable[Term]) -> OrderedSet:
    # Deduplicate in order. The intercept does not count towards the limit.
    distinct: dict[Term, None] = {}
    intercept = False
    for term in terms:
        distinct[term] = None
        intercept = intercept or term.factors[0].expr == "1"
        if len(distinct) - intercept > MAX_TERMS:
            raise InputError(
                f"The formula's interactions and transforms expand to more than {MAX_TERMS:,} "
                "terms. Build those columns beforehand, and add them with a dot."
            )
    return OrderedSet(distinct)


class _Resolver(DefaultOperatorResolver):  # type: ignore[misc]
    """formulaic's operators, with interactions that raise once they exceed `MAX_TERMS`.

    formulaic's own power operator enumerates every tuple of terms, which is intractable for
    (a + ... + j)**10.
    """

    def __init__(self) -> None:
        super().__init__()
        self.squares: list[str] = []

    def _interact(self, left: OrderedSet, right: OrderedSet) -> OrderedSet:
        if len(left) == len(right) == 1:
            self.squares += [
                f.expr for a in left for b in right for f in a.factors if f in b.factors
            ]
        return _within_limit(a * b for a in left for b in right)

    def _cross(self, left: OrderedSet, right: OrderedSet) -> OrderedSet:
        return _within_limit([*left, *right, *self._interact(left, right)])

    def _power(self, base: OrderedSet, exponent: OrderedSet) -> OrderedSet:
        text = " + ".join(map(str, exponent))
        if not text.isdecimal() or not int(text):
            raise InputError(
                f"An exponent must be a whole number, not {text}. For a power, use I()."
            )
        result = base
        for _ in range(int(text) - 1):
            previous, result = result, self._interact(result, base)
            if list(result) == list(previous):
                break
        return result

    @property
    def operators(self) -> list[Operator]:
        overrides: dict[str, Callable[[OrderedSet, OrderedSet], OrderedSet]] = {
            ":": self._interact,
            "*": self._cross,
            "**": self._power,
            "^": self._power,
        }
        return [
            Operator(
                operator.symbol,
                arity=operator.arity,
                precedence=operator.precedence,
                associativity=operator.associativity,
                to_terms=overrides[operator.symbol],
            )
            if operator.symbol in overrides
            else operator
            for operator in super().operators
        ]


@lru_cache(maxsize=32)
def expand(text: str) -> Expansion:
    resolver = _Resolver()
    formula = Formula(text, _parser=DefaultFormulaParser(operator_resolver=resolver))
    _within_limit(formula)
    return Expansion(formula, list(dict.fromkeys(resolver.squares)))
