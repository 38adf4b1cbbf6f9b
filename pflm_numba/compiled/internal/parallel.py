"""The `prange` that parallel loops run under.

A loop is written as `body(worker, n_workers, *args)`, which does one worker's part. The `prange`
sees only the addresses of a function and of its arguments, and so is compiled once for all loops.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import loop

_INTEGERS = (types.int64,) * 3


def _emit_call(context: Any, builder: Any, address: Any, kinds: Any, values: Any) -> Any:
    convention = context.call_conv
    function = builder.inttoptr(
        address, convention.get_function_type(types.none, kinds).as_pointer()
    )
    status, _ = convention.call_function(builder, function, types.none, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return context.get_dummy_value()


def _typed_call(context: Any, address: Any, worker: Any, n_workers: Any, job: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _emit_call(context, builder, values[0], _INTEGERS, values[1:])

    return types.none(types.int64, *_INTEGERS), emit


def _emit_worker(context: Any, module: Any, job_type: Any, argument_types: Any) -> Any:
    """A function of (worker, n_workers, job), where `job` points to a body and its arguments."""
    convention = context.call_conv
    function = ir.Function(module, convention.get_function_type(types.none, _INTEGERS), "worker")
    function.linkage, builder = "internal", ir.IRBuilder(function.append_basic_block())
    worker, n_workers, job = convention.get_arguments(function)
    body, args = cgutils.unpack_tuple(builder, builder.load(builder.inttoptr(job, job_type)), 2)
    values = [worker, n_workers, *cgutils.unpack_tuple(builder, args, len(argument_types))]
    _emit_call(context, builder, body, (types.int64, types.int64, *argument_types), values)
    convention.return_native_none(builder)
    return function


def _typed_run(context: Any, each_worker: Any, workers: Any, body: Any, args: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        job = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, values[2:]))
        worker = _emit_worker(context, builder.module, job.type, args)
        addresses = [builder.ptrtoint(each, values[1].type) for each in (worker, job)]
        return _emit_call(context, builder, values[0], _INTEGERS, [values[1], *addresses])

    return types.none(*_INTEGERS, args), emit


_call, _run = intrinsic(_typed_call), intrinsic(_typed_run)


def _each_worker(workers: int, function: int, job: int) -> None:
    for worker in prange(workers):
        _call(function, worker, workers, job)


_each_worker_compiled = loop(_each_worker, parallel=True)


@loop
def _launch(each_worker: int, workers: int, body: int, args: tuple[object, ...]) -> None:
    _run(each_worker, workers, body, args)


def _compiled(function: Any, signature: tuple[object, ...]) -> Any:
    if signature not in function.overloads:
        function.compile(signature)
    return function.overloads[signature]


def _address(function: Any, signature: tuple[object, ...]) -> int:
    compiled = _compiled(function, signature)
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def launcher(body: Any, kinds: tuple[object, ...]) -> Callable[[int, tuple[object, ...]], None]:
    """Compile or load a function of (workers, args) that runs `body`, for args of these types."""
    address = _address(body, (types.int64, types.int64, *kinds))
    each_worker = _address(_each_worker_compiled, _INTEGERS)
    launch = _compiled(_launch, (*_INTEGERS, types.BaseTuple.from_types(kinds))).entry_point
    return lambda workers, args: launch(each_worker, workers, address, args)


def under_prange(body: Any, workers: int, args: tuple[object, ...]) -> Callable[[], None]:
    """Compile or load `body` here and now, and return a call that runs it on any thread."""
    launch = launcher(body, tuple(map(numba.typeof, args)))

    def call() -> None:
        before = numba.get_num_threads()
        numba.set_num_threads(workers)
        try:
            launch(workers, args)
        finally:
            numba.set_num_threads(before)

    return call
