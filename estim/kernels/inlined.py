"""Compiling an `inner` function only as far as LLVM's intermediate code.

Numba optimises every function and makes its machine code, and then does both again in each caller.
An inner function never runs by itself, so here that is left to the kernel, which does it once. This
rests on Numba's private parts.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unoptimised(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class InlinedCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.library = _Unoptimised(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find the code by its entry point, which must be a built-in method. There is
        # nothing to enter, so any that is unique will do.
        entry = [].clear
        context.insert_user_function(entry, result.fndesc, [result.library])
        return result._replace(entry_point=entry)
