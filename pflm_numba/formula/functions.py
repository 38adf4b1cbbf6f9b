"""The allow-list of functions that are safe in a formula, and hints for unknown functions."""

import ast
import re
from collections.abc import Container
from typing import Any

import numpy as np
from formulaic.transforms import basis_spline
from formulaic.utils.stateful_transforms import stateful_transform

from ..errors import InputError, counted, suggestion, warn


@stateful_transform  # type: ignore[untyped-decorator]
def _bs(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    """formulaic's B-splines, extrapolated past the boundary knots as in R, with a warning."""
    if "knots" in _state and "extrapolation" not in options and len(args) < 7:
        values, low, high = np.asarray(x, float), _state["lower_bound"], _state["upper_bound"]
        if len(outside := values[(values < low) | (values > high)]):
            options["extrapolation"] = "extend"
            warn(
                f"bs() was fitted from {low:g} to {high:g}, and {counted(len(outside), 'row')} "
                f"outside that, such as {outside[0]:g}, can only be extrapolated. That is "
                "unreliable; s() extrapolates more safely."
            )
    return basis_spline(x, *args, _state=_state, **options)


# formulaic's exp10(x) computes x ** 10. Fits saved with it must still evaluate that, so the correct
# version has another name.
EXP10 = "_pflm_exp10"
SUPPLIED = {EXP10: lambda x: 10.0**x, "bs": _bs}

TRANSFORMS = frozenset(
    {"C", "I", "Diff", "Helmert", "Poly", "Sum", "Treatment"}
    | {"abs", "exp", "exp10", "exp2", "log", "log10", "log2", *SUPPLIED}
    | {"bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}
)
MEMBERS = {
    "np": frozenset(
        {name for name, member in vars(np).items() if isinstance(member, np.ufunc)}
        | {"clip", "e", "inf", "pi", "round", "where"}
    ),
    "contr": frozenset({"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"}),
}
_OPERATORS = ast.operator | ast.unaryop | ast.boolop | ast.cmpop
_OPERATIONS = ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare | _OPERATORS
_PLAIN = ast.Expression | ast.Load | ast.keyword | ast.List | ast.Tuple | ast.Dict | _OPERATIONS

_HINTS = {
    "lf fpc peer": "For a curve, write fn(X), or af(X) if its effect bends.",
    "lf.vd": "For curves of different lengths, write fn(stretch(X)).",
    "crossbasis": "For a distributed-lag nonlinear model, write af(X, integration='sum').",
    "factor as.factor as.character ordered": "For labels, write C(g).",
    "relevel": "To choose the reference level, write C(g, contr.treatment('a')).",
    "as.numeric as.double as.integer": "Convert the column beforehand, with pd.to_numeric.",
    "ns rcs pspline lo": "For a smooth, write s(z); for a fixed spline, bs(z, df=5).",
    "te ti t2": "For a smooth of two columns, write s(a, b); of more, gp(a, b, c).",
    "re": "For a random effect, write (1 | g).",
    "cluster": 'For dependent rows, pass groups="id".',
    "strata": "It stands alone, as in Surv(time, event) ~ z + strata(g).",
    "group": "It stands alone, with any products inside it, as in y ~ z + group(g:x).",
    "frailty": "For a frailty, write (1 | g).",
    "tt": "For an effect that changes, split the rows and write Surv(start, stop, event).",
    "snv msc deriv fpca stretch": "It transforms a curve inside a term, as in fn(snv(X)).",
    "cbind Surv": "It stands alone on the left of ~.",
    "ifelse": "Write np.where(test, a, b).",
    "pmin pmax": "Write np.minimum or np.maximum.",
    "cut": "Write C(pd.cut(z, edges)), with pandas imported as pd.",
    "c": "Write a list: [1, 2].",
    "interaction": "Write a:b.",
}
R_HINTS = {name: hint for names, hint in _HINTS.items() for name in names.split()}


def unknown_function_message(name: str) -> str:
    """The error message for a call to an undefined function, with a hint."""
    hint = (
        f" {R_HINTS[name]}" if name in R_HINTS else suggestion(name, sorted(TRANSFORMS - {EXP10}))
    )
    if name not in R_HINTS and callable(vars(np).get(name)):
        hint = f" Write np.{name}(...)."
    return f"The formula calls {name}(), an unknown function.{hint or ' Define or import it.'}"


def check_operators(code: str, booleans: Container[str]) -> str | None:
    """Raise if ^ is used for a power. Returns a warning message if booleans are added."""

    def is_boolean(node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id in booleans

    warning = None
    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        if not isinstance(node, ast.BinOp):
            continue
        if isinstance(node.op, ast.BitXor) and re.match(r"-?\d", ast.unparse(node.right)):
            raise InputError(f"In {code}, ^ is Python's exclusive or. For a power, write **.")
        if isinstance(node.op, ast.Add) and is_boolean(node.left) and is_boolean(node.right):
            warning = (
                f"In {code}, adding booleans means 'or'. To count them, write "
                f"1 * {ast.unparse(node)}; for 'or', write |."
            )
    return warning


def is_allow_listed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in MEMBERS.get(node.value.id, ())
    return isinstance(node, ast.Name) and node.id in TRANSFORMS


def is_plain(node: ast.AST, constants: Container[str]) -> bool:
    """Whether an expression uses only columns, `constants`, operators and allow-listed calls."""
    if is_allow_listed(node):
        return True
    if isinstance(node, ast.Name):
        return node.id in constants or bool(re.fullmatch(r"_pflm\d+_", node.id))
    if isinstance(node, ast.Constant):
        # formulaic pastes the text of a stateful call into code, so a quote could inject code.
        return not re.search("[\"']", repr(node.value)[1:-1])
    allowed = is_allow_listed(node.func) if isinstance(node, ast.Call) else isinstance(node, _PLAIN)
    return allowed and all(is_plain(child, constants) for child in ast.iter_child_nodes(node))
