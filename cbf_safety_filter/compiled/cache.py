"""The cache that keeps compiled kernels on disk."""

import contextlib
import functools
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from cbf_safety_filter import user_cache

_HOW_COMPILED = hashlib.sha256(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))
).hexdigest()


class Cache(NullCache):
    """Keeps a kernel under a hash of its code and of all that it calls.

    Numba's own cache goes by the path and date of the kernel's file. It would miss a change in a
    callee, and start again whenever colcon copies the package. It also loads the compiler, which
    takes 0.5 s and 40 MB.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if content := user_cache.read("kernels", self._key(sig, target_context.codegen())):
            with contextlib.suppress(Exception):  # it is then compiled anew
                return CompileResult._rebuild(target_context, *pickle.loads(content))
        user_cache.announce(
            "Compiling the filter, which can take minutes, once. "
            "`cbf-safety-filter compile` does it ahead."
        )
        return None

    def save_overload(self, sig: Any, result: Any) -> None:
        key = self._key(sig, result.codegen)
        user_cache.write("kernels", key, serialize.dumps(result._reduce()))

    def _key(self, signature: Any, codegen: Any) -> str:
        platform = sys.version, numba.__version__, codegen.magic_tuple(), _HOW_COMPILED
        return _digest(platform, _fingerprint(self._function), *map(_layout, signature))


@functools.cache
def _fingerprint(function: Any) -> str:
    """Hash a function, and the kernels and constants that it names, also through a module."""
    code = function.__code__
    scopes = [function.__globals__]
    for value in map(function.__globals__.get, code.co_names):
        if inspect.ismodule(value) and value.__name__.startswith("cbf_safety_filter"):
            scopes.append(vars(value))
    named = [scope[name] for scope in scopes for name in code.co_names if name in scope]
    own = code.co_code, code.co_consts, code.co_names, function.__defaults__
    return _digest(function.__module__, function.__name__, own, *map(_content, named))


def _content(value: Any) -> Any:
    if hasattr(value, "py_func"):
        return _fingerprint(value.py_func)
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, int | float | tuple) else getattr(value, "_fields", None)


def _layout(numba_type: Any) -> str:
    """A named tuple's own name leaves out its fields."""
    if isinstance(numba_type, numba.types.NamedTuple | numba.types.NamedUniTuple):
        return _digest(str(numba_type), numba_type.fields, *map(_layout, numba_type.types))
    return str(numba_type)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
