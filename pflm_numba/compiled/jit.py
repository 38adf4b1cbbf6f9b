"""How loops are compiled and cached."""

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's cache notices neither an edit to a callee in another file nor NUMBA_BOUNDSCHECK,
# so both go into the names that its files are stored under.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_BUILD = f"{zlib.crc32(_SOURCES + bytes([bool(numba.config.BOUNDSCHECK)])):08x}"

# Reordered sums let LLVM vectorise; infinities and NaN keep their meaning.
OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


# integer(0) is a plain int64: given a bare 0, Numba would compile the callee again for that value.
integer: Any = np.int64


def loop(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls, cached on disk where there is somewhere to write."""
    function.__qualname__ += f"_{_BUILD}"
    try:
        return cast(Function, numba.njit(cache=True, **OPTIONS, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**OPTIONS, **options)(function))


def allocating_step(function: Function, *, counted: bool = True) -> Function:
    """Compile a function that only compiled code calls; it is cached inside its callers."""
    compiler = numba.njit(no_cpython_wrapper=True, _nrt=counted, **OPTIONS)
    return cast(Function, compiler(function))


def step(function: Function) -> Function:
    """The same without reference counting, for a function that makes and returns no array."""
    return allocating_step(function, counted=False)


def inlined(function: Function) -> Function:
    """Merge a step into its only caller, which saves optimising all below it once more."""
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))


def uncompiled(function: Function) -> Function:
    """The Python function behind a compiled one."""
    return cast(Function, getattr(function, "py_func", function))


def emitted(typed: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    """An operation emitted as LLVM instructions, or its `plain` form under NUMBA_DISABLE_JIT."""
    return plain if numba.config.DISABLE_JIT else intrinsic(typed)


def _typed_keep_apart(context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.types.none(), emit


# Called in a step, stops LLVM from copying it into its callers. Every copy of a vectorised loop
# is optimised again at each level above it, and that is most of the time spent compiling.
keep_apart = emitted(_typed_keep_apart, lambda: None)


class CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once per process that a wait is due to compiling."""

    said = False

    def on_start(self, compiling: Any) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.said:
            self.said = True
            print("pflm_numba: compiling for this machine; later runs reuse it.", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass
