"""Numba's compiler, spared the work that it would repeat. This rests on its private parts.

Numba optimises every function and makes its machine code, and then does both again in each caller.
It also works out afresh what `x * y` or `np.zeros` means under each function's options. Both
would lengthen a first run.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags

_COMMON = Flags()
_COMMON.nrt, _COMMON.error_model = True, "numpy"


class _Options(Flags):
    def copy(self) -> Flags:
        """Numba takes a copy for the built-in functions that are called. All get the same one."""
        return _COMMON


class KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.flags = _Options(self.state.flags)
        return super().compile_extra(function)


class InnerCompiler(KernelCompiler):
    """An inner function never runs by itself, so it is left as LLVM's intermediate code."""

    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.library = _IntermediateCode(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find the code by its entry point, which must be a built-in method. There is
        # nothing to enter, so any that is unique will do.
        entry = [].clear
        context.insert_user_function(entry, result.fndesc, [result.library])
        return result._replace(entry_point=entry)


class _IntermediateCode(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        """A function that is not inlined is kept small. Its loops are too short to unroll."""
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("optsize")
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
