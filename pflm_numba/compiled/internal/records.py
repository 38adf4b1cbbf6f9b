"""Named tuples that compiled functions pass by reference.

Numba passes a tuple as all its members, and an array as seven or more. For a solver's state that is
over a hundred arguments to each call, which would be a third of the code that LLVM optimises.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from .lowering import tagged


class Reference(types.Type):  # type: ignore[misc]
    """The type of a reference-counted, immutable copy of a named tuple."""

    def __init__(self, record: Any) -> None:
        self.record, self.instance_class = record, record.instance_class
        super().__init__(f"Reference({record})")

    def member(self, name: str) -> Any:
        kind = self.record[self.record.fields.index(name)]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


class _Model(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Reference) -> None:
        members = [("meminfo", types.MemInfoPointer(types.byte)), ("data", types.voidptr)]
        super().__init__(manager, kind, members)


class _Members(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.member(name) if name in kind.record.fields else None


def _get_member(context: Any, builder: Any, kind: Reference, value: Any, name: str) -> Any:
    layout, position = context.get_value_type(kind.record), kind.record.fields.index(name)
    record = builder.bitcast(builder.extract_value(value, 1), layout.as_pointer())
    address = cgutils.gep_inbounds(builder, record, 0, position)
    if isinstance(kind.record[position], types.BaseNamedTuple):
        member = builder.insert_value(value, builder.bitcast(address, cgutils.voidptr_t), 1)
    else:
        member = tagged(builder.load(address), "member")
    return imputils.impl_ret_borrowed(context, builder, kind.member(name), member)


def _destructor(context: Any, module: Any, record: Any) -> Any:
    signature = ir.FunctionType(
        ir.VoidType(), [cgutils.voidptr_t, cgutils.intp_t, cgutils.voidptr_t]
    )
    function = ir.Function(module, signature, module.get_unique_name("release"))
    function.linkage, builder = "internal", ir.IRBuilder(function.append_basic_block())
    data = builder.bitcast(function.args[0], context.get_value_type(record).as_pointer())
    context.nrt.decref(builder, record, builder.load(data))
    builder.ret_void()
    return function


def _typed_by_reference(context: Any, record: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layout = context.get_value_type(record)
        size = cgutils.intp_t(context.get_abi_sizeof(layout))
        result = cgutils.create_struct_proxy(signature.return_type)(context, builder)
        release = _destructor(context, builder.module, record)
        result.meminfo = context.nrt.meminfo_alloc_dtor(builder, size, release)
        data = context.nrt.meminfo_data(builder, result.meminfo)
        context.nrt.incref(builder, record, values[0])
        builder.store(values[0], builder.bitcast(data, layout.as_pointer()))
        result.data = data
        return result._getvalue()

    return Reference(record)(record), emit


register_model(Reference)(_Model)
infer_getattr(_Members)
lower_getattr_generic(Reference)(_get_member)
by_reference = intrinsic(_typed_by_reference)
