"""The one way to compile a kernel, with a cache that survives edits and read-only installs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit  # its type hints leave out the options that trim a function's wrappers


class _WithoutVectoriser(Compiler):
    """Loops on explicit vectors gain nothing from it, and it takes a fifth of the time to compile.

    The switch is the whole process's, but Numba compiles one function at a time.
    """

    def compile_extra(self, func: Any) -> Any:
        config: Any = numba.config
        before, config.LOOP_VECTORIZE = config.LOOP_VECTORIZE, 0
        try:
            return super().compile_extra(func)
        finally:
            config.LOOP_VECTORIZE = before


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache the machine code."""
    return _cached(function, _WithoutVectoriser)


def plain_kernel(function: Function) -> Function:
    """A `kernel` whose scalar loops are left to the auto-vectoriser."""
    return _cached(function, Compiler)


def _cached(function: Function, pipeline: type) -> Function:
    options = {"nogil": True, "error_model": "numpy", **_if_known(no_cfunc_wrapper=True)}
    options["pipeline_class"] = pipeline
    compiled = _njit(**options)(function)
    try:
        from mri_lra.kernels.code_cache import attach_cache

        attach_cache(compiled, function)
    except (ImportError, AttributeError, TypeError):  # Numba's private API has changed
        with suppress(RuntimeError):  # no folder is writable
            compiled = _njit(cache=True, **options)(function)
    return cast(Function, compiled)


def is_first_run(compiled: Callable[..., Any]) -> bool:
    """Whether this kernel is still to be compiled, into a cache that other processes share."""
    try:
        from mri_lra.kernels.code_cache import is_yet_to_be_cached
    except ImportError:
        return False
    return is_yet_to_be_cached(compiled)


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel. Only compiled code may call it, and it may not allocate.

    It has no Python wrapper and counts no references, so it is quick to compile and to call.
    """
    options = _if_known(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
    return _njit(error_model="numpy", pipeline_class=_WithoutVectoriser, **options)(function)


def _if_known(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that this Numba has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
