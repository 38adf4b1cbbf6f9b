"""Short LLVM code for what the loops do most: indexing, `range`, `min`, `max` and allocation.

Numba's own covers any strides, steps and negative indices, and is about five times as long. These
forms are for C-contiguous arrays, and an index or a slice's end must not be negative. Bounds checks
catch one that is. Anything else is left to Numba.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.core import cgutils, imputils
from numba.core.lowering import Lower
from numba.extending import intrinsic

# Emits an operation, given the context, the builder, the signature and the arguments' values.
Emitter: TypeAlias = Callable[[Any, Any, Any, Any], Any]

_INDEX = cgutils.intp_t
_ALIGNMENT = 64  # bytes: a cache line, and the widest SIMD vector


def tagged(access: Any, kind: str) -> Any:
    """Tell LLVM that this load or store is of other memory than any of another `kind` (TBAA).

    A record's members can then be loaded once, ahead of a loop that writes to array entries.
    """
    module = access.module
    node = module.add_metadata([kind, module.add_metadata(["pflm_numba"]), _INDEX(0)])
    access.set_metadata("tbaa", module.add_metadata([node, node, _INDEX(0)]))
    return access


def _field(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return context.data_model_manager[kind].get(builder, value, name)


def _packed(context: Any, builder: Any, kind: Any, **fields: Any) -> Any:
    model, value = context.data_model_manager[kind], context.get_constant_null(kind)
    for name, field in fields.items():
        value = model.set(builder, value, field, name)
    return value


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _item_size(array: Any) -> Any:
    return _INDEX(np.dtype(array.dtype.name).itemsize)


def _contiguous(context: Any, builder: Any, kind: Any, shape: list[Any], **fields: Any) -> Any:
    """An array of this shape. `fields` has its `meminfo` and `data`."""
    size = _item_size(kind)
    strides = [reduce(builder.mul, shape[axis + 1 :], size) for axis in range(len(shape))]
    sizes = {"shape": shape, "strides": strides}
    fields |= {name: cgutils.pack_array(builder, each) for name, each in sizes.items()}
    nitems = reduce(builder.mul, shape)
    return _packed(context, builder, kind, nitems=nitems, itemsize=size, **fields)


def _members(builder: Any, kind: Any, value: Any) -> list[tuple[Any, Any]]:
    if isinstance(kind, types.BaseTuple):
        return list(zip(kind, cgutils.unpack_tuple(builder, value), strict=True))
    return [(kind, value)]


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address of the first entry that an index selects, and the shape of the selection."""
    array, index = signature.args[:2]
    sizes = cgutils.unpack_tuple(builder, _field(context, builder, array, values[0], "shape"))
    indices, offset, shape = _members(builder, index, values[1]), _INDEX(0), []
    for axis, size in enumerate(sizes):
        kind, value = indices[axis] if axis < len(indices) else (None, None)
        offset = builder.mul(offset, size, flags=["nsw"]) if axis else offset
        if kind is None:
            shape.append(size)
            continue
        if isinstance(kind, types.SliceType):
            stop = _lesser(builder, _field(context, builder, kind, value, "stop"), size)
            start = _lesser(builder, _field(context, builder, kind, value, "start"), stop)
            shape.append(builder.sub(stop, start))
            size = builder.add(size, _INDEX(1))
        else:
            start = context.cast(builder, value, kind, types.intp)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, start, size)
        offset = builder.add(offset, start, flags=["nsw"]) if axis else start
    data = _field(context, builder, array, values[0], "data")
    return builder.gep(data, [offset], inbounds=True), shape


def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (address, shape), kind = _locate(context, builder, signature, values), signature.return_type
    if not shape:
        return context.unpack_value(builder, kind, address)
    meminfo = _field(context, builder, signature.args[0], values[0], "meminfo")
    view = _contiguous(context, builder, kind, shape, meminfo=meminfo, data=address)
    return imputils.impl_ret_borrowed(context, builder, kind, view)


def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, dtype = _locate(context, builder, signature, values)[0], signature.args[0].dtype
    value = context.cast(builder, values[2], signature.args[2], dtype)
    tagged(builder.store(context.get_value_as_data(builder, dtype, value), address), "entry")
    return context.get_dummy_value()


def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(_field(context, builder, signature.args[0], values[0], "shape"), 0)


def _range(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    ends = [_INDEX(0), *values] if len(values) == 1 else values
    start, stop, step = (*ends, _INDEX(1))[:3]
    return _packed(context, builder, signature.return_type, start=start, stop=stop, step=step)


def _iterate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start, stop, step = (builder.extract_value(values[0], k) for k in range(3))
    counter = cgutils.alloca_once_value(builder, start)
    return _packed(context, builder, signature.return_type, iter=counter, stop=stop, step=step)


def _next(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    counter, stop, step = (builder.extract_value(values[0], k) for k in range(3))
    value = builder.load(counter)
    builder.store(builder.add(value, step, flags=["nsw"]), counter)
    is_below, is_above = (builder.icmp_signed(sign, value, stop) for sign in "<>")
    is_valid = builder.select(builder.icmp_signed(">", step, _INDEX(0)), is_below, is_above)
    return _packed(context, builder, signature.return_type, first=value, second=is_valid)


def _is_contiguous_index(array: Any, index: Any, selection: Any) -> bool:
    """Whether integers, and perhaps a last slice without a step, index a C-contiguous array."""
    if not isinstance(array, types.Array) or array.layout != "C":
        return False
    *first, last = index if isinstance(index, types.BaseTuple) else [index]
    is_whole = not isinstance(selection, types.Array) or selection.layout == "C"
    ends_well = isinstance(last, types.Integer) or types.unliteral(last) == types.slice2_type
    return is_whole and ends_well and all(isinstance(each, types.Integer) for each in first)


def short_form(function: Any, signature: Any) -> Emitter | None:
    """The emitter for an operation on these types, if there is one here."""
    key, kinds = getattr(function, "typing_key", function), signature.args
    if key is operator.getitem and _is_contiguous_index(kinds[0], kinds[1], signature.return_type):
        return _get_item
    if key is operator.setitem and _is_contiguous_index(kinds[0], kinds[1], None):
        indices = kinds[1] if isinstance(kinds[1], types.BaseTuple) else [kinds[1]]
        is_entry = sum(isinstance(each, types.Integer) for each in indices) == kinds[0].ndim
        return _set_item if is_entry else None
    if key is len and isinstance(kinds[0], types.Array):
        return _length
    if key is range and signature.return_type == types.range_state64_type:
        return _range
    if isinstance(key, str):
        forms = {("getiter", types.range_state64_type): _iterate}
        return (forms | {("iternext", types.range_iter64_type): _next}).get((key, kinds[0]))
    return None


class ShortLowering(Lower):  # type: ignore[misc]
    context: Any

    def init(self) -> None:
        super().init()
        self.context = context = self.context.subtarget()

        def get_function(function: Any, signature: Any, **options: Any) -> Any:
            if emit := short_form(function, signature):
                return lambda builder, values, *_, **__: emit(context, builder, signature, values)
            return type(context).get_function(context, function, signature, **options)

        context.get_function = get_function

    def delvar(self, name: str) -> None:
        """Only a counted reference needs any code to release it."""
        model = self.context.data_model_manager[self.typeof(name)]
        if self.context.enable_nrt and model.contains_nrt_meminfo():
            super().delvar(name)


# Numba compiles each of the following as a function of its own, for each combination of types.


def _extremum(comparison: str) -> Any:
    def typed(context: Any, a: Any, b: Any) -> Any:
        kind = context.unify_types(types.unliteral(a), types.unliteral(b))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            compare = builder.fcmp_ordered if kind == types.float64 else builder.icmp_signed
            return builder.select(compare(comparison, values[1], values[0]), values[1], values[0])

        return (kind(kind, kind), emit) if kind in (types.float64, types.int64) else None

    return intrinsic(typed)


def _allocate(context: Any, builder: Any, signature: Any, values: Any, *, zeroed: bool) -> Any:
    kind, members = signature.return_type, _members(builder, signature.args[0], values[0])
    shape, element = [value for _, value in members], context.get_data_type(kind.dtype)
    size = reduce(builder.mul, shape, _item_size(kind))
    meminfo = context.nrt.meminfo_alloc_aligned(builder, size, _ALIGNMENT)
    data = context.nrt.meminfo_data(builder, meminfo)
    if zeroed:
        cgutils.memset(builder, data, size, 0)
    data = builder.bitcast(data, element.as_pointer())
    return _contiguous(context, builder, kind, shape, meminfo=meminfo, data=data)


def _allocator(*, zeroed: bool) -> Any:
    def typed(context: Any, shape: Any, dtype: Any = None) -> Any:
        ndim = len(shape) if isinstance(shape, types.BaseTuple) else 0
        element = dtype.instance_type if isinstance(dtype, types.NumberClass) else types.float64
        sizes = types.UniTuple(types.intp, ndim) if ndim else types.intp
        signature = types.Array(element, max(ndim, 1), "C")(sizes, dtype or types.Omitted(None))
        return signature, partial(_allocate, zeroed=zeroed)

    return intrinsic(typed)


# As Python's, `min` and `max` give their first argument if either is NaN.
SUBSTITUTES = {
    min: _extremum("<"),
    max: _extremum(">"),
    np.zeros: _allocator(zeroed=True),
    np.empty: _allocator(zeroed=False),
}
