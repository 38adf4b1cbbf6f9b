"""Rewriting terms so that formulaic sees aliases: a column's name is never read as code."""

import ast
import builtins
import keyword
import math
import re
from collections.abc import Mapping
from types import FunctionType
from typing import Any

import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS

from ..errors import InputError
from .dataset import Dataset
from .formula import Token

MOST_TERMS = 20_000
ALIAS = re.compile(r"_pflm(\d+)_")
_PARTS = re.compile(
    r"""\bQ\((?P<quote>['"])(?P<quoted>.*?)(?P=quote)\)|'[^']*'|"[^"]*"|`(?P<ticked>[^`]*)`"""
    r"""|(?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?"""
)


def alias(position: int) -> str:
    return f"_pflm{position}_"


class Aliaser:
    """Collects the columns and the scope's variables that some terms refer to."""

    def __init__(self, data: Dataset, scope: Mapping[str, Any]) -> None:
        self.data, self.scope = data, scope
        self.columns: dict[str, int] = {}
        self.context: dict[str, Any] = {}

    def column(self, name: str) -> str:
        self.data.position(name)
        return alias(self.columns.setdefault(name, len(self.columns)))

    def rewrite(self, tokens: list[Token]) -> str:
        return " ".join(map(self._token, tokens))

    def _token(self, token: Token) -> str:
        kind, text = token
        if kind == "name":
            return self.column(text.strip())
        if kind != "python":
            return "%in%" if text == "in" else text
        code = _PARTS.sub(self._part, text).strip()
        try:
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
        except (SyntaxError, ValueError):
            raise InputError(f"{text} is not valid Python. Put odd names in `backticks`.") from None
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        for node in names:
            if node.id not in bound and not ALIAS.fullmatch(node.id):
                self._capture(node.id)
        return (
            code
            if re.match(r"[\w.]+\(", code) and isinstance(nodes[1], ast.Call)
            else f"{{{code}}}"
        )

    def _part(self, found: re.Match[str]) -> str:
        if (quoted := found["quoted"] or found["ticked"]) is not None:
            return self.column(quoted.strip())
        word, after = found["word"], found["after"] or ""
        if word and not after and word in self.data and not keyword.iskeyword(word):
            return self.column(word)
        owner, dot, member = (word or "").partition(".")
        if dot and owner in self.data and owner not in ("np", "contr"):
            return f"{self.column(owner)}.{member}{after}"
        return found[0]

    def _capture(self, name: str) -> None:
        standard = name in TRANSFORMS or hasattr(builtins, name)
        value = self.scope.get(name)
        if standard and (not isinstance(value, FunctionType) or value is TRANSFORMS.get(name)):
            return
        if name not in self.scope:
            self.data.position(name)
        if len(self.data) > 1 and getattr(value, "shape", ())[:1] == (len(self.data),):
            raise InputError(
                f"{name!r} has a value for each row but is not in the data, so prediction could "
                "not find it. Add it as a column."
            )
        self.context[name] = np.copy(value) if isinstance(value, np.ndarray) else value


def check_expansion(text: str) -> None:
    """Bound the number of terms before formulaic multiplies them out."""
    order, waiting = [], [DefaultFormulaParser(include_intercept=False).get_ast(text)]
    while waiting:
        order.append(node := waiting.pop())
        waiting.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(order):
        args: list[Any] = list(getattr(node, "args", ()))
        sizes = [counts[id(arg)] for arg in args]
        symbol = getattr(getattr(node, "operator", None), "symbol", None)
        if symbol in ("**", "^"):
            power = str(getattr(args[1], "token", ""))
            size = max(sizes[0], 2) ** min(int(power), 64) if power.isdecimal() else 1
        else:
            size = math.prod(sizes) * (symbol in (None, ":", "*")) + sum(sizes) * (symbol != ":")
        if size > MOST_TERMS:
            raise InputError(
                f"The formula's interactions and transforms expand to more than {MOST_TERMS:,} "
                "terms. Build those columns beforehand, and add them with a dot."
            )
        counts[id(node)] = size
