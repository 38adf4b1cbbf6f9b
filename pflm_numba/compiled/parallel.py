"""The `prange` that every parallel loop runs under.

A loop is written as `share(part, parts, *args)`, which does one worker's part. The `prange` calls
it by address: linking it in would make LLVM optimise the whole solver three more times, which
doubles the wait at the first fit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import loop


def _typed_call(context: Any, address: Any, part: Any, parts: Any, args: Any, job: Any) -> Any:
    argument_types = (types.int64, types.int64, *args, *([job] if len(job) else []))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        pointer_type = convention.get_function_type(types.none, argument_types).as_pointer()
        function = builder.inttoptr(values[0], pointer_type)
        arguments = [values[1], values[2], *cgutils.unpack_tuple(builder, values[3])]
        arguments += [values[4]] if len(job) else []
        status, _ = convention.call_function(
            builder, function, types.none, argument_types, arguments
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64, args, job), emit


_call = intrinsic(_typed_call)


def _each_worker(address: int, workers: int, args: tuple[Any, ...], job: Any) -> None:
    for worker in prange(workers):
        _call(address, worker, workers, args, job)


_each_worker_compiled = loop(_each_worker, parallel=True)


def parallel_call(share: Any, workers: int, args: tuple[Any, ...]) -> Callable[[], None]:
    """Compile or load `share` here and now, and return a call that runs it on any thread."""
    if numba.config.DISABLE_JIT:
        # Compiled code divides by zero and overflows without a word, and the loops rely on that.
        return np.errstate(all="ignore")(partial(share, 0, 1, *args))
    signature = (types.int64, types.int64, *map(numba.typeof, args))
    if signature not in share.overloads:
        share.compile(signature)
    if workers == 1:
        return partial(share, 0, 1, *args)
    compiled = share.overloads[signature]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    # A prange takes tuples but not nested ones, so a closing named tuple travels apart.
    plain, job = (args[:-1], args[-1]) if isinstance(args[-1], tuple) else (args, ())

    def call() -> None:
        before = numba.get_num_threads()
        numba.set_num_threads(workers)
        try:
            _each_worker_compiled(address, workers, plain, job)
        finally:
            numba.set_num_threads(before)

    return call
