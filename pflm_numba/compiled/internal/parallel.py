"""The `prange` that parallel loops run under.

A loop is written as `body(worker, n_workers, *args)`, which does one worker's part. The `prange`
calls it through a function pointer: linking it in would make LLVM optimise the whole solver three
more times, which doubles the wait at the first fit.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import loop


def _typed_call(context: Any, address: Any, worker: Any, n_workers: Any, args: Any) -> Any:
    argument_types = (types.int64, types.int64, *args)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, worker, n_workers, args = values
        convention = context.call_conv
        pointer_type = convention.get_function_type(types.none, argument_types).as_pointer()
        function = builder.inttoptr(address, pointer_type)
        arguments = [worker, n_workers, *cgutils.unpack_tuple(builder, args)]
        status, _ = convention.call_function(
            builder, function, types.none, argument_types, arguments
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64, args), emit


_call = intrinsic(_typed_call)


def _each_worker(address: int, workers: int, args: tuple[object, ...]) -> None:
    for worker in prange(workers):
        _call(address, worker, workers, args)


_each_worker_compiled = loop(_each_worker, parallel=True)


def _flattened(value: object) -> tuple[object, ...]:
    """A prange takes no nested tuples. The calling convention passes one as its members anyway."""
    return sum(map(_flattened, value), ()) if isinstance(value, tuple) else (value,)


def under_prange(body: Any, workers: int, args: tuple[object, ...]) -> Callable[[], None]:
    """Compile or load `body` here and now, and return a call that runs it on any thread."""
    signature = (types.int64, types.int64, *map(numba.typeof, args))
    if signature not in body.overloads:
        body.compile(signature)
    compiled = body.overloads[signature]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    flat = _flattened(args)

    def call() -> None:
        before = numba.get_num_threads()
        numba.set_num_threads(workers)
        try:
            _each_worker_compiled(address, workers, flat)
        finally:
            numba.set_num_threads(before)

    return call
