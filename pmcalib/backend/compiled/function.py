"""Numba functions that are compiled once, cached on disk, and called by name from PyTensor graphs.

Calling a jitted function from another one copies its code into the caller and optimises it again,
which would cost seconds for every model. A `Compiled` is linked like a C function instead.
"""

import gc
import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.callconv import Status
from numba.core.compiler import Compiler, CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pmcalib.backend.compiled.digest import digest
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.serial_blas import STEP

# No "nnan" or "ninf": compiled functions rely on NaN and inf to reject a point.
_OPTIONS: dict[str, object] = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_COMPILING = "Compiling pmcalib's numerical code, which is cached for next time"
_LOCK = threading.RLock()
_STEP_TYPE = ir.FunctionType(ir.VoidType(), [cgutils.int32_t])

#: What an intrinsic returns: its signature, and the function that writes its code.
type Lowering = tuple[Signature, Callable[..., ir.Value]]
type Emitter = Callable[[ir.IRBuilder, Sequence[ir.Value]], tuple[Status, ir.Value]]


def _array(dtype: types.Type, ndim: int) -> types.Array:
    return types.Array(dtype, ndim, "C", readonly=True)


FLOAT = types.float64
INT = types.int64
VECTOR = _array(FLOAT, 1)
MATRIX = _array(FLOAT, 2)
STACK = _array(FLOAT, 3)
INTEGERS = _array(INT, 1)
INTEGER_MATRIX = _array(INT, 2)


class _Deferred(Compiler):
    """Leaves a helper to be optimised, and turned into machine code, only within its callers.

    Numba would do both for the helper alone too, which takes a fifth of its time.
    """

    def __init__(
        self, typing_context: Context, context: BaseContext, _: object, *rest: object
    ) -> None:
        library = context.codegen().create_library("pmcalib_helper")

        def set_aside() -> None:
            module = library._final_module  # noqa: SLF001
            library._shared_module = shared = module.clone()  # noqa: SLF001
            for function, copy in zip(module.functions, shared.functions, strict=True):
                if not function.is_declaration and "pmcalib" in function.name:
                    function.linkage = binding.Linkage.available_externally
                if not copy.is_declaration and copy.linkage == binding.Linkage.external:
                    copy.linkage = binding.Linkage.linkonce_odr

        if hasattr(library, "_shared_module") and hasattr(library, "_final_module"):
            library._optimize_final_module = set_aside  # noqa: SLF001
        super().__init__(typing_context, context, library, *rest)


def helper[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only compiled functions call."""
    return numba.njit(no_cpython_wrapper=True, pipeline_class=_Deferred, **_OPTIONS)(function)


def exact_helper[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Like `helper`, for arithmetic whose order matters."""
    options = _OPTIONS | {"fastmath": {"contract"}}
    return numba.njit(
        no_cpython_wrapper=True, forceinline=True, pipeline_class=_Deferred, **options
    )(function)


@contextmanager
def _no_collections() -> Iterator[None]:
    """Numba makes so many objects that collecting them takes a tenth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _SelfContained(Compiler):
    """Gives a compiled function private copies of its helpers.

    Numba links each call to whichever copy of a helper the process met first, and the copies round
    differently. A seed's result would then depend on the cache, and on what had run before.
    """

    def __init__(
        self, typing_context: Context, context: BaseContext, _: object, *rest: object
    ) -> None:
        library = context.codegen().create_library("pmcalib")
        library.enable_object_caching()
        optimise = library._optimize_final_module  # noqa: SLF001

        def hide_and_optimise() -> None:
            for function in library._final_module.functions:  # noqa: SLF001
                if function.linkage == binding.Linkage.linkonce_odr and "pmcalib" in function.name:
                    function.linkage = binding.Linkage.internal
            optimise()

        library._optimize_final_module = hide_and_optimise  # noqa: SLF001
        super().__init__(typing_context, context, library, *rest)


class Compiled:
    """A function of C-contiguous arrays and scalars, compiled at first use. It releases the GIL."""

    def __init__(self, function: Callable[..., object], arguments: tuple[types.Type, ...]) -> None:
        self.function = function
        self.arguments = arguments
        #: Waits for another process that is compiling it.
        self.awaited: Callable[[], None] | None = None
        self._compiled: Dispatcher | None = None

    def __call__(self, *arguments: np.ndarray | float) -> Any:
        return (self._compiled or self._compile())(*arguments)

    def __reduce__(self) -> tuple[Callable[[str, str], "Compiled"], tuple[str, str]]:
        return _find, (self.function.__module__, self.function.__name__)

    def prepare(self) -> None:
        """Compile it now, or load it from the cache."""
        self._compile()

    @property
    def is_cold(self) -> bool:
        """Whether it has a cache, but is neither there nor on its way."""
        if self._compiled or self.awaited:
            return False
        try:
            directory = numba.njit(cache=True)(self._named).stats.cache_path
        except (AttributeError, RuntimeError):
            return False
        return not any(Path(directory).glob(f"*.{self._named.__qualname__}-*.nbi"))

    @cached_property
    def _named(self) -> Callable[..., object]:
        """Numba names the cache's files after `__qualname__`."""
        self.function.__qualname__ = f"{self.function.__name__}_{digest(self.function, _OPTIONS)}"
        return self.function

    def _compile(self) -> Dispatcher:
        if self._compiled is not None:
            return self._compiled
        with announcing(_COMPILING), _LOCK, _no_collections():
            if self._compiled is None:  # no other thread has done it meanwhile
                if self.awaited:
                    self.awaited()
                try:
                    self._compiled = self._jit(pipeline_class=_SelfContained)
                except (AttributeError, TypeError):  # Numba has changed: only rounding is at stake
                    self._compiled = self._jit()
        return self._compiled

    def _jit(self, **options: object) -> Dispatcher:
        options |= _OPTIONS | {"nogil": True}
        try:
            return numba.njit([self.arguments], cache=True, **options)(self._named)
        except RuntimeError:  # no writable cache directory
            return numba.njit([self.arguments], **options)(self._named)

    @property
    def result(self) -> CompileResult:
        """What Numba made of it."""
        return self._compile().overloads[self.arguments]

    @property
    def address(self) -> int:
        """That of its machine code."""
        result = self.result
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)

    def emitter(self) -> tuple[Emitter, str]:
        """Return a function that writes the code of a call, and the symbol that it calls.

        BLAS is serial during the call. It raises `AttributeError` if Numba's internals have moved.
        """
        result = self.result
        returns = result.signature.return_type
        arguments = self.arguments
        # PyTensor caches the call under this symbol, but not the function that is called.
        writers = Compiled.emitter.__code__, Compiled.link.__code__, as_argument, _count_blas_user
        version = digest(self.function.__module__, returns, arguments, writers)
        symbol = f"pmcalib_{self.function.__name__}_{version}"
        binding.add_symbol(symbol, self.address)
        # Looked up here, where the caller can still fall back.
        convention = result.target_context.call_conv
        kind = convention.get_function_type(returns, arguments)
        invoke = convention.call_function

        def emit(builder: ir.IRBuilder, values: Sequence[ir.Value]) -> tuple[Status, ir.Value]:
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            _count_blas_user(builder, 1)
            status, out = invoke(builder, function, returns, arguments, values)
            _count_blas_user(builder, -1)
            return status, out

        return emit, symbol

    def link(self) -> tuple[Callable[..., tuple[np.ndarray, ...]], str]:
        """Return a jittable function of one tuple of arrays, and the symbol of `emitter`."""
        emit, symbol = self.emitter()
        arguments = self.arguments
        result = self.result
        returns = result.signature.return_type
        propagate = result.target_context.call_conv.return_status_propagate

        @intrinsic
        def call(typing_context: Context, given: types.Type) -> Lowering:
            def generate(
                context: BaseContext,
                builder: ir.IRBuilder,
                signature: Signature,
                values: list[ir.Value],
            ) -> ir.Value:
                [kinds] = signature.args
                items = zip(cgutils.unpack_tuple(builder, values[0]), kinds, arguments, strict=True)
                cast = [as_argument(context, builder, *item) for item in items]
                status, out = emit(builder, cast)
                for value, wanted in zip(cast, arguments, strict=True):
                    context.nrt.decref(builder, wanted, value)
                with cgutils.if_unlikely(builder, status.is_error):
                    propagate(builder, status)
                return out

            return returns(given), generate

        return call, symbol


def _count_blas_user(builder: ir.IRBuilder, change: int) -> None:
    if STEP:
        step = cgutils.get_or_insert_function(builder.module, _STEP_TYPE, STEP)
        builder.call(step, [cgutils.int32_t(change)])


def as_argument(
    context: BaseContext,
    builder: ir.IRBuilder,
    array: ir.Value,
    kind: types.Array,
    wanted: types.Type,
) -> ir.Value:
    """A new reference to the array, or to a copy if it may not be contiguous."""
    if kind.layout == "C":
        context.nrt.incref(builder, kind, array)
    else:
        signature = kind.copy(layout="C", readonly=False)(kind)
        array = context.compile_internal(builder, _copy, signature, [array])
        kind = signature.return_type
    return context.cast(builder, array, kind, wanted)


def _copy(array: np.ndarray) -> np.ndarray:
    return array.copy()


def compiled(*arguments: types.Type) -> Callable[[Callable[..., object]], Compiled]:
    """Make a module-level function a `Compiled` with these argument types."""
    return lambda function: Compiled(function, arguments)


def _find(module: str, name: str) -> Compiled:
    return getattr(importlib.import_module(module), name)
