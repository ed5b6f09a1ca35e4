"""A pipeline for numba that compiles our kernels in about half the time.

numba would optimise every helper three times over and make machine code of it, though it is only ever
inlined. It would also unroll our short loops, which makes them longer to compile and no faster.
"""

from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This builds on numba's internals, so other versions get its own pipeline. They only take longer.
_IS_TESTED = (0, 68) <= numba.version_info.short < (0, 69)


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


def _pipeline(library: type) -> type:
    class Pipeline(Compiler):  # type: ignore[misc]
        def define_pipelines(self) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
            return super().define_pipelines()

    return Pipeline if _IS_TESTED else Compiler


HELPER_PIPELINE, KERNEL_PIPELINE = _pipeline(_HelperLibrary), _pipeline(_KernelLibrary)
