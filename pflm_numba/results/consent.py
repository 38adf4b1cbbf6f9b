"""Whether a saved formula can be evaluated without trusting the file."""

import ast
import re

import numpy as np
from formulaic.parser.algos import tokenize

from ..frames.encoding import Encoding

TRANSFORMS = frozenset(
    {"C", "I", "Diff", "Helmert", "Poly", "Sum", "Treatment"}
    | {"abs", "exp", "exp10", "exp2", "log", "log10", "log2"}
    | {"bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}
)
MEMBERS = {
    "np": frozenset(
        {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
        | {"clip", "e", "inf", "pi", "round", "where"}
    ),
    "contr": frozenset({"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"}),
}
_OPERATORS = ast.operator | ast.unaryop | ast.boolop | ast.cmpop
_OPERATIONS = ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare | _OPERATORS
_PLAIN = ast.Expression | ast.Load | ast.keyword | ast.List | ast.Tuple | ast.Dict | _OPERATIONS


def needs_consent(encoding: Encoding) -> str | None:
    """The first part of the terms that goes beyond arithmetic and the listed transforms."""
    if encoding.modules:
        return f"the module {next(iter(encoding.modules.values()))}"
    # formulaic rewrites these before it evaluates, so what is checked might not be what runs.
    if re.search(r"[`\\]", encoding.text):
        return encoding.readable(encoding.text)
    for token in tokenize(encoding.text):
        if token.kind is not None and token.kind.value == "python":
            tree = ast.parse(token.token.strip(), mode="eval")
            if not _is_plain(tree, set(encoding.context)):
                return encoding.readable(token.token)
    return None


def _is_listed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in MEMBERS.get(node.value.id, ())
    return isinstance(node, ast.Name) and node.id in TRANSFORMS


def _is_plain(node: ast.AST, constants: set[str]) -> bool:
    if _is_listed(node):
        return True
    if isinstance(node, ast.Name):
        return node.id in constants or bool(re.fullmatch(r"_pflm\d+_", node.id))
    if isinstance(node, ast.Constant):
        # formulaic pastes a stateful call's text into code, where a quote could end the string.
        return not re.search("[\"']", repr(node.value)[1:-1])
    allowed = _is_listed(node.func) if isinstance(node, ast.Call) else isinstance(node, _PLAIN)
    return allowed and all(_is_plain(child, constants) for child in ast.iter_child_nodes(node))
