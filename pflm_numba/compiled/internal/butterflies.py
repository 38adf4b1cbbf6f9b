"""Hadamard butterflies on explicit SIMD vectors.

LLVM does not vectorise the short strides of the transform by itself, so these few operations
are emitted as vector instructions. It lowers them to whatever width the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import LANES


def _transform_lanes(builder: Any, vector: Any) -> Any:
    """Emit the Hadamard transform of the eight numbers inside one vector."""
    for half in (1, 2, 4):
        partners = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [i ^ half for i in range(8)])
        signs = ir.Constant(vector.type, [-1.0 if i & half else 1.0 for i in range(LANES)])
        signed = builder.fmul(vector, signs, flags=("contract",))
        swapped = builder.shuffle_vector(vector, vector, partners)
        vector = builder.fadd(swapped, signed, flags=("contract",))
    return vector


def _transform_vectors(builder: Any, vectors: list[Any]) -> list[Any]:
    """Emit the Hadamard transform across `vectors`, lane by lane."""
    if len(vectors) == 1:
        return vectors
    middle = len(vectors) // 2
    halves = (
        _transform_vectors(builder, vectors[:middle]),
        _transform_vectors(builder, vectors[middle:]),
    )
    pairs = list(zip(*halves, strict=True))
    return [builder.fadd(a, b) for a, b in pairs] + [builder.fsub(a, b) for a, b in pairs]


def butterfly(radix: int, lanes: int, *, within: bool = False) -> Any:
    """Build `f(a, start, stride)`, a butterfly on `radix` runs of `lanes` numbers, `stride` apart.

    With `within`, the numbers inside each run are transformed too.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array_type, (_, start, stride) = signature.args[0], args
        array = context.make_array(array_type)(context, builder, args[0])
        vector = ir.VectorType(context.get_value_type(array_type.dtype), lanes)
        align = array_type.dtype.bitwidth // 8
        offsets = [builder.add(start, builder.mul(stride, stride.type(k))) for k in range(radix)]
        if context.enable_boundscheck:
            last = builder.add(offsets[-1], stride.type(lanes - 1))
            cgutils.do_boundscheck(context, builder, last, array.nitems)
        pointers = [
            builder.bitcast(builder.gep(array.data, [i]), vector.as_pointer()) for i in offsets
        ]
        values = [builder.load(pointer, align=align) for pointer in pointers]
        if within:
            values = [_transform_lanes(builder, value) for value in values]
        for pointer, value in zip(pointers, _transform_vectors(builder, values), strict=True):
            builder.store(value, pointer, align=align)
        return context.get_dummy_value()

    def typed(context: Any, array: Any, start: Any, stride: Any) -> Any:
        return types.void(array, types.intp, types.intp), emit

    return intrinsic(typed)


transform_64 = butterfly(8, LANES, within=True)
