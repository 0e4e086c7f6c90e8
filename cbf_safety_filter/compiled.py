"""The decorators for Numba kernels."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from cbf_safety_filter.errors import SafetyFilterError

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_FOLDERS = ("barriers", "geometry", "velocity")
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "error_model": "numpy",
    "forceinline": True,  # a call would copy every array of a named tuple
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def _fingerprint() -> str:
    digest = hashlib.sha256()
    for folder in _KERNEL_FOLDERS:
        for path in sorted(Path(__file__).parent.glob(f"{folder}/*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


_FINGERPRINT = _fingerprint()


class _Cache(FunctionCache):
    """Loads a kernel without first loading the compiler, which takes 0.5 s and 40 MB."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # that method is private to Numba
            return super().load_overload(sig, target_context)


def kernel(function: Function) -> Function:
    """Compile `function` on its first call and cache the result on disk.

    Numba's runtime is off, so a kernel cannot allocate: it works in arrays that it is given.
    Numba notices changes only in a function's own file, though it compiles callees in. A
    fingerprint of the kernels' folders goes into the cache's name, so that stale code never runs.
    """
    function.__qualname__ += f"_{_FINGERPRINT}"
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def pinned(function: Function) -> Function:
    """Fix a kernel that only Python calls to the argument types of its first call.

    Numba works out the type of every array on every call, which takes longer than a step's
    arithmetic. Later calls are unchecked, so pass only arrays that the package itself made.
    """
    if not hasattr(function, "compile"):
        raise SafetyFilterError("The filter's kernels run only compiled: unset NUMBA_DISABLE_JIT.")
    dispatcher: Any = function
    compiled = None

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return cast(Function, call)
