"""A digest of all that Numba freezes into a function, as a key for its cache on disk.

Numba's own key covers the function's file. It misses what the function reads from elsewhere:
constants, helpers, and whatever those read in turn.
"""

import enum
import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from .primitives import overloads_of

# Numba has its own implementations of these, which change only with its version.
LIBRARIES = ("builtins", "cmath", "math", "_operator", "operator", "numba", "numpy")
LITERALS = (type(None), type(...), int, float, complex, str, bytes, slice, np.dtype)


class _OpaqueError(Exception):
    """The code that is compiled for an object cannot be determined from the object."""


def fingerprint(function: Callable[..., Any]) -> str | None:
    """The digest; or None if the function reads something untraceable, and must not be cached."""
    try:
        parts = list(_trace_function(function, set()))
    except _OpaqueError:
        return None
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _trace_function(function: Any, seen: set[object]) -> Iterator[object]:
    """The code of a Python function, and the value of each name that it can read."""
    codes = list(_nested_code(function.__code__))
    names = tuple(dict.fromkeys(name for code in codes for name in code.co_names))
    for code in codes:
        constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
        yield code.co_code, code.co_names, code.co_varnames[: code.co_argcount]
        yield from _trace_value(constants, names, seen)
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    defaults = function.__defaults__, function.__kwdefaults__
    yield from _trace_value([closure, defaults, _subset(function.__globals__, names)], names, seen)


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _subset(namespace: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace}


def _trace_value(value: Any, names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    """Plain values that determine `value`. Of a module, only the attributes in `names` count."""
    if isinstance(value, enum.Enum):
        yield from _trace_value((value.name, value.value), names, seen)
    elif isinstance(value, np.ndarray | np.generic):  # Their repr depends on the print options.
        yield value.dtype.descr, value.shape, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, LITERALS):
        yield value
    elif isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _trace_value(item, names, seen)
    elif isinstance(value, dict):
        yield from _trace_value(list(value.items()), names, seen)
    elif isinstance(value, set | frozenset):
        yield from _trace_value(sorted(value, key=repr), names, seen)
    elif (key := (id(value), names if inspect.ismodule(value) else ())) not in seen:
        seen.add(key)
        yield from _trace_definition(value, names, seen)
    else:
        yield getattr(value, "__name__", None)


def _trace_definition(value: Any, names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    """Plain values that determine a module or a callable."""
    name = getattr(value, "__name__", "")
    module_name = (
        name if isinstance(value, ModuleType) else getattr(value, "__module__", None) or ""
    )
    is_numpys = isinstance(value, np.ufunc) and getattr(np, name, None) is value
    # This package's source is in every key already.
    is_known = module_name.partition(".")[0] in LIBRARIES or f"{module_name}.".startswith(
        f"{__package__}."
    )
    yield module_name, name
    if is_numpys or (is_known and name):
        return
    if isinstance(value, ModuleType):
        yield from _trace_value(_subset(vars(value), names), names, seen)
    elif is_jitted(value):
        yield from _trace_value((value.targetoptions, value.py_func), names, seen)
    elif isinstance(value, FunctionType):
        yield from _trace_function(value, seen)
        yield from _trace_value(overloads_of(value), names, seen)
    else:
        raise _OpaqueError
