"""A compiler pipeline that optimises each loop once, with all the subroutines that it calls.

Numba's own optimises and assembles every function, and then again inside each caller. It also runs
passes for features that these loops do without: closures, generators and array expressions.
"""

import operator
from types import ModuleType
from typing import Any, ClassVar

import llvmlite.binding as llvm
from numba import types
from numba.core import codegen, compiler, ir, typed_passes, untyped_passes
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass

from .lowering import SUBSTITUTES, ShortLowering


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _SubroutineLibrary(_Library):
    """It keeps its LLVM module as it is, for the callers to link."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> "_SubroutineLibrary":
        return self

    def set_env(self, name: str, environment: object) -> None:
        """In place of the engine's method, since there is no machine code to hold that."""


class _LoopLibrary(_Library):
    def __init__(self, engine: Any, name: str) -> None:
        super().__init__(engine, name)
        self._exported: set[str] = set()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not (function.is_declaration or function.linkage):
                self._exported.add(function.name)
                function.attributes.add("noinline")
            if function.name.startswith("_ZN7cpython"):  # It only unpacks Python's arguments.
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.name not in self._exported:
                function.linkage = "internal"  # LLVM can then drop it once it is inlined.
        # Unrolling would add a third to the wait, and the hot loops are on explicit SIMD vectors.
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Substitution(FunctionPass):  # type: ignore[misc]
    """Replaces the functions that have `SUBSTITUTES`."""

    _name = "pflm_substitution"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        known = {}
        for block in state.func_ir.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                value, found = assignment.value, None
                if isinstance(value, ir.Global):
                    found = known[assignment.target.name] = value.value
                elif isinstance(value, ir.Expr) and value.op == "getattr":
                    owner = known.get(value.value.name)
                    found = getattr(owner, value.attr) if isinstance(owner, ModuleType) else None
                if callable(found) and found in SUBSTITUTES:
                    assignment.value = ir.Global("substitute", SUBSTITUTES[found], value.loc)
        return True


class _Lowering(typed_passes.BaseNativeLowering):  # type: ignore[misc]
    _name, lowering_class = "pflm_lowering", ShortLowering


register_pass(mutates_CFG=False, analysis_only=False)(_Substitution)
register_pass(mutates_CFG=True, analysis_only=False)(_Lowering)

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    _Substitution,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class _RememberedTypes:
    """A typing context that resolves each operator once for each combination of types.

    Numba tries all of an operator's overloads every time.
    """

    _known: ClassVar[dict[object, object]] = {}

    def __init__(self, context: Any) -> None:
        self.context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self.context, name)

    def _resolved(self, function: Any, *kinds: Any) -> Any:
        if isinstance(kinds[0], types.Number | types.Array):  # No literal's value then matters.
            kinds = tuple(map(types.unliteral, kinds))
        if (key := (function, *kinds)) not in self._known:
            self._known[key] = self.context.resolve_function_type(function, kinds, {})
        return self._known[key]

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        if getattr(getattr(function, "typing_key", None), "__module__", None) == "_operator":
            return self._resolved(function, *args)
        return self.context.resolve_function_type(function, args, keywords)

    def resolve_setitem(self, target: Any, index: Any, value: Any) -> Any:
        return self._resolved(self.resolve_value_type(operator.setitem), target, index, value)


class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        state, passes = self.state, PassManager("nopython")
        library = _SubroutineLibrary if state.flags.no_cpython_wrapper else _LoopLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = _RememberedTypes(state.typingctx)
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]

    def _compile_core(self) -> Any:
        return super()._compile_core()

    # CPython maps a new 16 kB chunk of frames whenever a call crosses the end of one, and unmaps it
    # on return, which adds a sixth to the wait. A huge frame gets a chunk with as much room again.
    _compile_core.__code__ = _compile_core.__code__.replace(co_stacksize=2**16)
