"""A digest of all that Numba builds into a function: its code, helpers, intrinsics and constants.

Numba's cache notices edits to a function's own file only, so the digest goes into the cache's key.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType

import numba
import numpy as np

_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy", "scipy"}


def digest(*values: object) -> str:
    """Twelve hex digits that depend on what the values do, and not on the process or the path."""
    return hashlib.sha256("\0".join(_describe(values, set())).encode()).hexdigest()[:12]


def _describe(value: object, seen: set[FunctionType]) -> Iterator[str]:
    parts: list[object] = []
    if isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__name__}"
        if value not in seen and _is_ours(value.__module__):
            seen.add(value)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = [value.__code__, value.__defaults__, cells, _globals(value)]
    elif isinstance(value, CodeType):
        parts = [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable]
    elif isinstance(value, numba.types.Type):
        parts = [str(value), getattr(value, "fields", None)]
    elif isinstance(value, np.ndarray):
        parts = [str(value.dtype), value.shape, value.tobytes()]
    elif isinstance(value, tuple | list):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        parts = list(value)
    elif isinstance(value, dict):
        parts = [sorted(value.items(), key=lambda item: repr(item[0]))]
    elif isinstance(value, set | frozenset):
        parts = [sorted(value, key=repr)]
    elif isinstance(value, ModuleType | type | np.ufunc) or inspect.isbuiltin(value):
        yield value.__name__
    elif hasattr(value, "__wrapped__"):  # a helper or an intrinsic
        parts = [value.__wrapped__, getattr(value, "targetoptions", None)]
    else:
        text = repr(value)
        yield type(value).__name__ if " at 0x" in text else text
    for part in parts:
        yield from _describe(part, seen)


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in _LIBRARIES


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _globals(function: FunctionType) -> dict[str, object]:
    """The globals that a function names, and the attributes of those that are modules."""
    names = _names(function.__code__)
    named = {}
    scopes = [function.__globals__]
    modules = set()
    for scope in scopes:
        for name in names & scope.keys():
            value = scope[name]
            named[f"{scope.get('__name__')}.{name}"] = value
            if isinstance(value, ModuleType) and _is_ours(value.__name__) and value not in modules:
                modules.add(value)
                scopes.append(vars(value))
    return named
