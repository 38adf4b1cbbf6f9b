"""How loops are compiled and cached, and whether they may use Numba's internals."""

import os
import re
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
# A function `share(part, parts, *args)` that does one of `parts` workers' part of a loop.
Share: TypeAlias = Callable[..., None]

# Any release may change the internals, and a changed calling convention would corrupt memory
# without a word. Raise this once the tests pass on a newer one.
NEWEST_TESTED_NUMBA = (0, 68)
USES_INTERNALS = (
    tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) <= NEWEST_TESTED_NUMBA
    and os.environ.get("PFLM_PUBLIC_ONLY") != "1"
    and not numba.config.DISABLE_JIT
)

LANES = 8  # numbers in one SIMD vector

# Numba's cache notices neither an edit to a callee in another file nor these two settings,
# so all go into the names that its files are stored under.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_BUILD = f"{zlib.crc32(_SOURCES + bytes([bool(numba.config.BOUNDSCHECK), USES_INTERNALS])):08x}"


def _undocumented(**options: bool) -> dict[str, bool]:
    return options if USES_INTERNALS else {}


# Reordered sums let LLVM vectorise; infinities and NaN keep their meaning.
OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    **_undocumented(no_cfunc_wrapper=True),
}

# integer(0) is a plain int64: given a bare 0, Numba would compile the callee again for that value.
integer = cast(Callable[[int], int], np.int64)


def loop(function: Function, *, parallel: bool = False) -> Function:
    """Compile a function that Python calls, cached on disk where there is somewhere to write."""
    function.__qualname__ += f"_{_BUILD}"
    try:
        return cast(Function, numba.njit(cache=True, parallel=parallel, **OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(parallel=parallel, **OPTIONS)(function))


def callback(function: Callable[..., Any], signature: Any, key: str | None) -> Any:
    """Compile a function that a loop is given as an argument, and calls by its address.

    `key` stands for all that it reads from outside this folder. Without one it is not cached.
    """
    function.__qualname__ += f"_{_BUILD}_{key}"
    options = {name: OPTIONS[name] for name in ("error_model", "fastmath")}
    try:
        compiled = numba.cfunc(signature, cache=key is not None, **options)(function)
    except RuntimeError:
        compiled = numba.cfunc(signature, **options)(function)
    compiled.ctypes.owner = compiled  # The address alone would not keep the code alive.
    return compiled.ctypes


def allocating_step(function: Function, *, counted: bool = True) -> Function:
    """Compile a function that only compiled code calls; it is cached inside its callers."""
    compiler = numba.njit(**_undocumented(no_cpython_wrapper=True, _nrt=counted), **OPTIONS)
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


@cache
def announce_compiling() -> None:
    """Say, once in a process, that a wait is due to compiling."""
    print("pflm_numba: compiling for this machine; later runs reuse it.", file=sys.stderr)
