"""Dot products and scaled sums on explicit SIMD vectors.

The solvers call these on short rows millions of times. LLVM's own versions are unrolled for long
arrays and spend most of such a call in remainder loops; these are also less code to compile.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import LANES

_WIDTHS = (LANES, 4, 2, 1)
_FAST = ("contract", "reassoc")


def _vector(width: int) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


def _shuffle(builder: Any, vector: Any, lanes: Any) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, order)


def _each_vector(
    context: Any, builder: Any, arrays: list[tuple[Any, Any]], count: Any, body: Callable[..., None]
) -> None:
    """Emit `body(width, *pointers)` for each full vector, then each set bit of the remainder."""
    starts = []
    for kind, value in arrays:
        assert (kind.dtype, kind.ndim, kind.layout) == (types.float64, 1, "C")
        array = context.make_array(kind)(context, builder, value)
        starts.append(array.data)
        if context.enable_boundscheck:
            limit = builder.add(array.nitems, count.type(1))
            cgutils.do_boundscheck(context, builder, count, limit)

    def at(offset: Any, width: int) -> None:
        pointer = _vector(width).as_pointer()
        body(width, *(builder.bitcast(builder.gep(start, [offset]), pointer) for start in starts))

    vector_end = builder.and_(count, count.type(-LANES))
    with cgutils.for_range_slice(builder, count.type(0), vector_end, count.type(LANES)) as (
        offset,
        _,
    ):
        at(offset, LANES)
    for width in _WIDTHS[1:]:
        with builder.if_then(cgutils.is_not_null(builder, builder.and_(count, count.type(width)))):
            at(builder.and_(count, count.type(-2 * width)), width)


def _typed_dot(context: Any, a: Any, b: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = {
            width: cgutils.alloca_once_value(builder, _vector(width)(None)) for width in _WIDTHS
        }

        def body(width: int, left: Any, right: Any) -> None:
            product = builder.fmul(builder.load(left, align=8), builder.load(right, align=8))
            builder.store(
                builder.fadd(builder.load(sums[width]), product, flags=_FAST), sums[width]
            )

        _each_vector(context, builder, [(a, args[0]), (b, args[1])], args[2], body)
        total = builder.load(sums[LANES])
        for width in _WIDTHS[1:]:
            halves = (_shuffle(builder, total, range(start, start + width)) for start in (0, width))
            total = builder.fadd(builder.fadd(*halves), builder.load(sums[width]))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(a, b, types.intp), emit


def _typed_add_scaled(context: Any, target: Any, scale: Any, source: Any, count: Any) -> Any:
    several = isinstance(source, types.BaseTuple)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scales, sources = (
            cgutils.unpack_tuple(builder, arg) if several else [arg] for arg in args[1:3]
        )
        singles = [
            builder.insert_element(_vector(1)(None), factor, ir.IntType(32)(0)) for factor in scales
        ]

        def body(width: int, destination: Any, *added: Any) -> None:
            total = builder.load(destination, align=8)
            for single, pointer in zip(singles, added, strict=True):
                factors = _shuffle(builder, single, [0] * width), builder.load(pointer, align=8)
                total = builder.fadd(total, builder.fmul(*factors, flags=_FAST), flags=_FAST)
            builder.store(total, destination, align=8)

        arrays = [(target, args[0]), *zip(source if several else [source], sources, strict=True)]
        _each_vector(context, builder, arrays, args[3], body)
        return context.get_dummy_value()

    return types.none(target, scale if several else types.float64, source, types.intp), emit


dot = intrinsic(_typed_dot)
add_scaled = add_four = intrinsic(_typed_add_scaled)
