"""Compiles kernels at first use, with a disk cache that is safe to share and to do without."""

import functools
import hashlib
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core.codegen import get_host_cpu_features

from xmoments._kernels.codegen import tracing  # noqa: F401  (teaches numba about families)
from xmoments._kernels.codegen.private_numba import HelperCompiler, require_known_numba, use_cache
from xmoments._kernels.garbage import without_collection
from xmoments._kernels.stopping import watched

P = ParamSpec("P")
R = TypeVar("R")

# Serial and without the GIL: threads come from Dask or from a pool. No fastmath, which would
# delete the tests for NaN. Kernels allocate nothing, so they need no reference counting.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

#: What is compiled into kernels besides their own files.
_PACKAGE = Path(__file__).parents[2]
_TRACED = "_stats/*.py", "_kernels/codegen/*.py"
_NEVER_TRACED = {"intervals.py", "refusals.py", "significance.py", "within.py"}
#: What comes of no writable folder, a full disk, and a cache entry that is cut off or garbled.
_CACHE_FAULTS = RuntimeError, OSError, EOFError, pickle.UnpicklingError, UnicodeDecodeError


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a helper into the kernels that call it."""
    compiler = numba.njit(
        forceinline=True, no_cpython_wrapper=True, pipeline_class=HelperCompiler, **OPTIONS
    )
    return cast(Callable[P, R], compiler(function))


def kernel(function: Callable[P, R], variant: tuple[object, ...] = ()) -> Callable[P, R]:
    """Compile a function for the types of its first call, and refuse any others.

    With one signature each, workers that fill the same cache at once all write the same entry.
    A closure names the constants that it holds as `variant`, and so gets a file of its own.
    """
    digest = hashlib.sha256(_traced_source() + repr((_processor(), variant)).encode()).hexdigest()
    function.__qualname__ = f"{function.__name__}_{digest[:16]}"
    lock = threading.Lock()
    compiled: list[Any] = []

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if watched.stop.is_set():
            raise CancelledError
        if not compiled:
            with lock:
                if not compiled:
                    compiled.append(compile_for(function, args))
        return cast(R, compiled[0](*args, **kwargs))

    return call


@functools.cache
def _processor() -> tuple[str, ...]:
    """Name what the machine code is made for.

    numba would keep the code for several processors under one index, whose entries get mixed up
    when machines that share a folder write to it at once.
    """
    features = numba.config.CPU_FEATURES
    return (
        llvm.get_process_triple(),
        numba.config.CPU_NAME or llvm.get_host_cpu_name(),
        get_host_cpu_features() if features is None else features,
    )


@functools.cache
def _traced_source() -> bytes:
    """Return a digest of it. numba notices a change only in a kernel's own file."""
    paths = sorted(path for pattern in _TRACED for path in _PACKAGE.glob(pattern))
    texts = (path.read_bytes() for path in paths if path.name not in _NEVER_TRACED)
    return hashlib.sha256(b"".join(texts)).digest()


@without_collection()
def compile_for(function: Callable[..., Any], args: tuple[Any, ...], cache: bool = True) -> Any:
    """Return the numba dispatcher of a function for these arguments."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("xmoments' kernels run only when compiled; unset NUMBA_DISABLE_JIT")
    require_known_numba()
    signature = tuple(numba.typeof(arg) for arg in args)
    try:
        dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
        if cache:
            use_cache(dispatcher)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher
    except _CACHE_FAULTS:
        if not cache:
            raise
        return compile_for(function, args, cache=False)
