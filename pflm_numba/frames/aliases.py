"""Rewriting terms so that formulaic sees aliases: a column's name is never read as code."""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Mapping
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..errors import InputError, suggestion
from ..formula.functions import EXP10, FROM_R, unknown_function
from ..formula.tokens import Token
from .tables import Table
from .variable_kinds import CATEGORY_KINDS, kind_of

ALIAS = re.compile(r"_pflm(\d+)_")
_PARTS = re.compile(
    r"""\bQ\((?P<quote>['"])(?P<quoted>.*?)(?P=quote)\)|'[^']*'|"[^"]*"|`(?P<ticked>[^`]*)`"""
    r"""|(?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?"""
)


def alias(position: int) -> str:
    return f"_pflm{position}_"


class Variable(NamedTuple):
    """A column in one of the forms that formulaic gets it in."""

    column: str
    kind: str  # as `variable_kinds` lists them
    call: str  # the call that this form is for, if it is for one alone


class Aliaser:
    """Collects the columns and the scope's variables that some terms refer to."""

    def __init__(self, data: Table, scope: Mapping[str, Any]) -> None:
        self.data, self.scope = data, scope
        self.columns: set[str] = set()
        self.variables: dict[Variable, int] = {}  # the number in each one's alias
        self.context: dict[str, Any] = {}

    def rewrite(self, tokens: list[Token]) -> str:
        """The tokens as text for formulaic, with an alias in place of each column."""
        return " ".join(map(self._token, tokens))

    def as_number(self, name: str) -> str:
        """The alias of a column that must hold numbers, whatever its dtype."""
        self.columns.add(name)
        return alias(self.variables.setdefault(Variable(name, "number", ""), len(self.variables)))

    def _variable(self, name: str, use: str, call: str = "") -> str:
        self.columns.add(name)
        kind = kind_of(self.data.column(name), use)
        # Each call settles for itself whether it gets these as floats, or as their plain values.
        key = Variable(name, kind, call if kind in ("integer", "boolean", *CATEGORY_KINDS) else "")
        return alias(self.variables.setdefault(key, len(self.variables)))

    def _token(self, token: Token) -> str:
        kind, text = token
        if kind == "name":
            return self._variable(text.strip(), "term")
        if kind != "python":
            return "%in%" if text == "in" else text
        # Columns get stand-ins first, since how each is used shows only once the code parses.
        named: list[str] = []
        code = _PARTS.sub(partial(self._part, named), text).strip()
        try:
            tree = ast.parse(code, mode="eval")
        except (SyntaxError, ValueError):
            raise InputError(f"{text} is not valid Python. Put odd names in `backticks`.") from None
        nodes = list(ast.walk(tree))
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {getattr(call.func, "value", call.func): ast.unparse(call.func) for call in calls}
        declared = [call.args[0] for call in calls if call.args and ast.unparse(call.func) == "C"]
        identity = repr((ast.unparse(tree), named))
        for node in names:
            if (found := ALIAS.fullmatch(node.id)) and int(found[1]) < len(named):
                use = "declared" if node in declared else "argument"
                node.id = self._variable(named[int(found[1])], use, identity)
            elif node.id not in bound:
                node.id = self._capture(node.id, called.get(node))
        code = ast.unparse(tree)
        is_call = isinstance(tree.body, ast.Call) and re.match(r"[\w.]+\(", code)
        return code if is_call else f"{{{code}}}"

    def _part(self, named: list[str], found: re.Match[str]) -> str:
        def stand_in(column: str) -> str:
            named.append(column)
            return alias(len(named) - 1)

        if (quoted := found["quoted"] or found["ticked"]) is not None:
            return stand_in(quoted.strip())
        word, after = found["word"], found["after"] or ""
        if word and not after and word in self.data and not keyword.iskeyword(word):
            return stand_in(word)
        owner, dot, member = (word or "").partition(".")
        if dot and owner in self.data and owner not in ("np", "contr"):
            return f"{stand_in(owner)}.{member}{after}"
        if word in FROM_R and dot and after.endswith("("):  # as.factor is not even Python
            raise InputError(unknown_function(word))
        return found[0]

    def _capture(self, name: str, call: str | None) -> str:
        """Copy the variable `name` from the caller's scope, and return what to call it in code.

        If the formula calls it, or a function of it such as `np.log`, `call` is that function's
        text.
        """
        standard = name in TRANSFORMS or hasattr(builtins, name)
        value = self.scope.get(name)
        if standard and (not isinstance(value, FunctionType) or value is TRANSFORMS.get(name)):
            return EXP10 if name == "exp10" else name
        if call == name and not callable(value):
            raise InputError(unknown_function(name))
        if name not in self.scope:
            if name in ("TRUE", "FALSE"):
                raise InputError(f"The formula is Python: write {name.title()} for {name}.")
            if call and not suggestion(name, self.data.names):
                raise InputError(
                    f"{unknown_function(call)} If {name} is a column, the data lacks it."
                )
            self.data.position(name)
        if len(self.data) > 1 and getattr(value, "shape", ())[:1] == (len(self.data),):
            raise InputError(
                f"{name!r} has a value for each row but is not in the data, so prediction could "
                "not find it. Add it as a column."
            )
        mutable = isinstance(value, np.ndarray | pd.Series | list | dict | set)
        self.context[name] = copy.copy(value) if mutable else value
        return name
