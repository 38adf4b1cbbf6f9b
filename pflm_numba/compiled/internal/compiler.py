"""Controlling and observing Numba's compiler."""

import gc
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from numba import types
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import builtin_registry
from numba.extending import intrinsic

from ..jit import announce_compiling


def _typed_no_inline(context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), emit


no_inline = intrinsic(_typed_no_inline)


class _Listener(event.Listener):  # type: ignore[misc]
    """It pauses garbage collection, which would add an eighth to the wait and free little."""

    def __init__(self) -> None:
        self.paused: list[bool] = []  # for each compilation under way. Numba's lock is held.

    def on_start(self, compiling: event.Event) -> None:
        if is_ours := compiling.data["dispatcher"].py_func.__module__.startswith("pflm_numba."):
            announce_compiling()
        self.paused.append(is_ours and gc.isenabled())
        if self.paused[-1]:
            gc.disable()

    def on_end(self, compiling: event.Event) -> None:
        if self.paused and self.paused.pop():
            gc.enable()


def announcing_compiles() -> AbstractContextManager[None]:
    listening: AbstractContextManager[None] = event.install_listener("numba:compile", _Listener())
    return listening


def overloads_of(function: object) -> list[object]:
    kinds = [kind for known, kind in builtin_registry.globals if known is function]
    # A template of another kind gives an object that cannot be traced, which rules out caching.
    return [
        getattr(template, "_overload_func", object())
        for kind in kinds
        for template in kind.templates
    ]


@cache
def start_numba() -> None:
    """Load Numba's function registries, as its first call would, with garbage collection paused.

    All their objects stay alive, so the full collection that they trigger frees nothing. It takes
    about a quarter of a small first fit.
    """
    with global_compiler_lock:
        collecting = gc.isenabled()
        gc.disable()
        try:
            cpu_target.target_context.refresh()
        finally:
            if collecting:
                gc.enable()
