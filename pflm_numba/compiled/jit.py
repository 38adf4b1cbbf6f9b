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
# A function `body(worker, n_workers, *args)` that does one worker's part of a parallel loop.
LoopBody: TypeAlias = Callable[..., None]

# Any release may change the internals, and a changed calling convention would silently corrupt
# memory. Raise this once the tests pass on a newer one.
NEWEST_TESTED_NUMBA = (0, 68)
USES_INTERNALS = (
    tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) <= NEWEST_TESTED_NUMBA
    and os.environ.get("PFLM_PUBLIC_ONLY") != "1"
    and not numba.config.DISABLE_JIT
)

LANES = 8  # numbers in one SIMD vector

# Numba's cache notices neither an edit to a callee in another file nor these two settings, so their
# checksum goes into the names of the cached files.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_BUILD = f"{zlib.crc32(_SOURCES + bytes([bool(numba.config.BOUNDSCHECK), USES_INTERNALS])):08x}"


def _undocumented(**options: object) -> dict[str, object]:
    return options if USES_INTERNALS else {}


def _pipeline() -> dict[str, object]:
    if not USES_INTERNALS:
        return {}
    from .internal.pipeline import Pipeline

    return {"pipeline_class": Pipeline}


# Reordered sums let LLVM vectorise; infinities and NaN keep their meaning.
OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    **_undocumented(no_cfunc_wrapper=True),
}

SUBROUTINE_OPTIONS = OPTIONS | _pipeline() | _undocumented(no_cpython_wrapper=True)

# integer(0) is a plain int64: given a bare 0, Numba would compile the callee again for that value.
integer = cast(Callable[[int], int], np.int64)


LOOPS: list[Any] = []  # all that `loop` has returned


def loop(function: Function, *, parallel: bool = False) -> Function:
    """Compile a function that Python calls, cached on disk where there is somewhere to write."""
    function.__qualname__ += f"_{_BUILD}"
    options = OPTIONS | ({"parallel": True} if parallel else _pipeline())
    try:
        LOOPS.append(numba.njit(cache=True, **options)(function))
    except RuntimeError:
        LOOPS.append(numba.njit(**options)(function))
    return cast(Function, LOOPS[-1])


def cache_folder() -> str | None:
    """Where the loops are cached, if they are."""
    paths = [each.stats.cache_path for each in LOOPS if hasattr(each, "stats")]
    return os.path.commonpath(paths) if paths and all(paths) else None


def callback(function: Callable[..., Any], signature: Any, key: str | None) -> Any:
    """Compile a C callback, which a loop takes as an argument and calls through its pointer.

    `key` identifies all that it reads from outside this folder. Without one it is not cached.
    """
    function.__qualname__ += f"_{_BUILD}_{key}"
    options = {name: OPTIONS[name] for name in ("error_model", "fastmath")}
    try:
        compiled = numba.cfunc(signature, cache=key is not None, **options)(function)
    except RuntimeError:
        compiled = numba.cfunc(signature, **options)(function)
    compiled.ctypes.owner = compiled  # The address alone would not keep the code alive.
    return compiled.ctypes


def allocating_subroutine(function: Function, *, refcounted: bool = True) -> Function:
    """Compile a function that only compiled code calls; it is cached inside its callers."""
    compiler = numba.njit(**SUBROUTINE_OPTIONS, **_undocumented(_nrt=refcounted))
    return cast(Function, compiler(function))


def subroutine(function: Function) -> Function:
    """An `allocating_subroutine` without reference counting, so it creates or returns no array."""
    return allocating_subroutine(function, refcounted=False)


@cache
def announce_compiling() -> None:
    """Say, once in a process, that a wait is due to compiling."""
    print("pflm_numba: compiling for this machine; later runs reuse it.", file=sys.stderr)
