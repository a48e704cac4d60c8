"""All that we need of numba which it doesn't promise to keep, and the check that it has."""

import functools
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target


@functools.cache
def require_known_numba() -> None:
    """Raise unless numba has every private name that this file overrides or uses."""
    library = JITCodeLibrary(cpu_target.target_context.codegen(), "trial")
    needed = [
        (library, "_optimize_functions _optimize_final_module _finalize_specific"),
        (library, "_get_module_for_linking _final_module _finalized"),
        (Compiler, "compile_extra"),
        (FunctionCache, "load_overload"),
        (cpu_target.target_context, "subtarget refresh"),
        (cpu_target.options, "_nrt no_cfunc_wrapper no_cpython_wrapper"),
        (numba.njit(lambda: None), "_cache"),
    ]
    for owner, names in needed:
        if lacking := [name for name in names.split() if not hasattr(owner, name)]:
            raise _refusal(lacking[0])


def _refusal(changed: str) -> ImportError:
    return ImportError(
        f"xmoments can't compile safely with numba {numba.__version__}, which has changed "
        f"{changed}; upgrade xmoments, or install an earlier numba"
    )


class _HelperLibrary(JITCodeLibrary):
    """Keeps a helper's IR for its callers as it was emitted, and makes no machine code of it.

    Each caller optimises it anyway. And making that code rewrites the IR in place, with addresses
    marked as in bounds that aren't: where a stride is zero, LLVM would then delete whole loops.
    """

    has_kept_ir = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        self._finalized = self.has_kept_ir = True
        self._get_module_for_linking()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_specific()


class HelperCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        library = _HelperLibrary(self.state.targetctx.codegen(), function.__name__)
        self.state.library = library
        compiled = super().compile_extra(function)
        # The method above is private to numba. Were it renamed, results could be wrong in silence.
        if not library.has_kept_ir:
            raise _refusal("the way in which it finishes a library")
        return compiled


class _Cache(FunctionCache):
    """Loads machine code without first preparing numba to compile, which takes 0.2 s.

    That would also start numba's runtime, which kernels don't use.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        return super().load_overload(signature, context.subtarget(refresh=lambda: None))


def use_cache(dispatcher: Any) -> None:
    """Do what `cache=True` does."""
    dispatcher._cache = _Cache(dispatcher.py_func)
