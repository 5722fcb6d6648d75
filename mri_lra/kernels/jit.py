"""The one way to compile a kernel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache the machine code."""
    return cast(Function, numba.njit(nogil=True, cache=True, error_model="numpy")(function))
