"""The decorators for Numba kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from cbf_safety_filter.compiled.cache import Cache
from cbf_safety_filter.compiled.loops import ShortLoops
from cbf_safety_filter.compiled.references import by_reference
from cbf_safety_filter.errors import SafetyFilterError

__all__ = ["by_reference", "kernel", "long_kernel", "pinned", "subroutine"]

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "forceinline": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call and cache the result on disk.

    Numba's runtime is off, so a kernel cannot allocate: it works in arrays that it is given.
    """
    return _compile(function)


def long_kernel(function: Function) -> Function:
    """A kernel that lets other Python threads run meanwhile."""
    return _compile(function, nogil=True)


def subroutine(function: Function) -> Function:
    """Like `kernel`, but called rather than inlined: for a long kernel with many callers."""
    return _compile(function, forceinline=False)


def _compile(function: Function, **options: bool) -> Function:
    settings: dict[str, Any] = _OPTIONS | options
    dispatcher: Any = numba.njit(pipeline_class=ShortLoops, **settings)(function)
    dispatcher._cache = Cache(function)
    return cast(Function, dispatcher)


def pinned(function: Function) -> Function:
    """Fix a kernel that only Python calls to the argument types of its first call.

    Numba works out the type of every array on every call, which takes longer than a step's
    arithmetic. Later calls are unchecked, so pass only arrays that the package itself made.
    """
    if not hasattr(function, "compile"):
        raise SafetyFilterError("The filter's kernels run only compiled: unset NUMBA_DISABLE_JIT.")
    dispatcher: Any = function

    def first_call(*arguments: Any) -> Any:
        compiled = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        call.__setstate__((compiled, (), None, None))  # from now on, no Python comes between
        return compiled(*arguments)

    call: Any = functools.partial(first_call)
    return cast(Function, call)
