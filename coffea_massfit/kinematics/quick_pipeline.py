"""A pipeline for numba that compiles our kernels in about half the time.

numba would optimise every helper three times over and make machine code of it, though it is only ever
inlined. It would also unroll our short loops, which makes them longer to compile and no faster, search
for features that our kernels do not use, work out the type of each product of two numbers anew, and
write dozens of instructions for each element of an array, only to optimise them away.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.types.functions import BaseFunction

# This builds on numba's internals, so other versions get its own pipeline. They only take longer.
_IS_TESTED = (0, 68) <= numba.version_info.short < (0, 69)
# For closures, with-blocks, array expressions and literals, and checks of what our tests have checked.
_NEEDLESS_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "RewriteDynamicRaises",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "InlineOverloads",
    "NopythonRewrites",
    "NoPythonSupportedFeatureValidation",
}


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is optimised in one pass, without unrolling."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.slp_vectorization = True, False
        options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """Code that is only ever linked into a kernel."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()
        # numba still writes to one variable of each function.
        names = [own.name for own in self._final_module.global_variables if "NumbaEnv" in own.name]
        self._final_module = llvm.parse_assembly(
            "".join(f'@"{name}" = common global ptr null\n' for name in names)
        )
        super()._finalize_final_module()


class _Lowering(Lower):  # type: ignore[misc]
    """Short code for the elements of contiguous arrays, and for the arrays in records."""

    def _element(self, array: Any, index: Any) -> Any:
        """Its address; None unless ``index`` picks one number from a contiguous ``array``."""
        kind, index_kind, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        kinds = tuple(index_kind) if isinstance(index_kind, types.BaseTuple) else (index_kind,)
        if not (
            isinstance(kind, types.Array)
            and (kind.layout, kind.ndim, kind.aligned) == ("C", len(kinds), True)
            and isinstance(kind.dtype, types.Number)
            and all(isinstance(own, types.Integer) and own.bitwidth == 64 for own in kinds)
        ):
            return None
        field = self.context.data_model_manager[kind].get_field_position
        whole, places, offset = self.loadvar(array.name), self.loadvar(index.name), None
        for axis, own in enumerate(kinds):
            place = builder.extract_value(places, axis) if isinstance(index_kind, types.BaseTuple) else places
            length = builder.extract_value(whole, [field("shape"), axis])
            if own.signed:
                is_from_end = builder.icmp_signed("<", place, place.type(0))
                place = builder.select(is_from_end, builder.add(place, length), place)
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        return builder.gep(builder.extract_value(whole, field("data")), [offset])

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_getitem(result, expression, array, index, signature)
        return self.context.cast(self.builder, self.builder.load(address), signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        kinds = self.typeof(value.name), self.typeof(array.name).dtype
        return self.builder.store(self.context.cast(self.builder, self.loadvar(value.name), *kinds), address)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        record = self.typeof(expression.value.name) if expression.op == "getattr" else None
        if not (isinstance(record, types.Record) and isinstance(result, types.NestedArray)):
            return super().lower_expr(result, expression)
        element, model = self.context.get_data_type(result.dtype), self.context.data_model_manager[result]
        data = cgutils.get_record_member(
            self.builder, self.loadvar(expression.value.name), record.offset(expression.attr), element
        )
        known = [None, None, result.nitems, result.dtype.bitwidth // 8, None, result.shape, result.strides]
        array = ir.Constant(model.get_value_type(), known)
        return self.builder.insert_value(array, data, model.get_field_position("data"))


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(NativeLowering):  # type: ignore[misc]
    _name = "massfit_lowering"
    lowering_class = _Lowering


@contextmanager
def remembering_signatures() -> Iterator[None]:
    """Inside it, numba types a call only once for each function and types of arguments."""
    with global_compiler_lock:
        resolve, known = BaseFunction.get_call_type, dict[Any, Any]()

        def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
            if (key := (function, tuple(arguments), tuple(dict(keywords).items()))) not in known:
                known[key] = resolve(function, context, arguments, keywords)
            return known[key]

        BaseFunction.get_call_type = remembered if _IS_TESTED else resolve
        try:
            yield
        finally:
            BaseFunction.get_call_type = resolve


def _pipeline(library: type) -> type:
    class Pipeline(Compiler):  # type: ignore[misc]
        def define_pipelines(self) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
            (pipeline,) = super().define_pipelines()
            pipeline.passes = [
                (_LoweringPass if step is NativeLowering else step, label)
                for step, label in pipeline.passes
                if step.__name__ not in _NEEDLESS_PASSES
            ]
            pipeline.finalize()
            return [pipeline]

    return Pipeline if _IS_TESTED else Compiler


HELPER_PIPELINE, KERNEL_PIPELINE = _pipeline(_HelperLibrary), _pipeline(_KernelLibrary)
