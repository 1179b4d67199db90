"""Keep BLAS on the calling thread, from Python and from compiled graphs.

nutpie's chains are threads, and OpenBLAS would have each share its matrices among all the cores,
which takes up to three times as long. The limit is process-wide, so the first thread in sets it and
the last out lifts it. Graphs run without the GIL, so SciPy's BLAS has its count in native code.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from typing import NamedTuple

from llvmlite import binding
from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

_SYMBOL = "pmcalib_serial_blas"
# In LLVM's language. Under a spin lock, `step` adds `change` to the count of users. The first user
# saves BLAS's number of threads and sets it to 1, and the last puts it back.
_CODE = """
@lock = global i32 0
@users = global i32 0
@before = global i32 0
declare i32 @pmcalib_get_num_threads()
declare void @pmcalib_set_num_threads(i32)

define void @step(i32 %change) {
  br label %wait
wait:
  %held = atomicrmw xchg ptr @lock, i32 1 acquire
  switch i32 %held, label %wait [i32 0, label %count]
count:
  %old = load i32, ptr @users
  %new = add i32 %old, %change
  store i32 %new, ptr @users
  switch i32 %old, label %not_first [i32 0, label %first]
first:
  %threads = call i32 @pmcalib_get_num_threads()
  store i32 %threads, ptr @before
  call void @pmcalib_set_num_threads(i32 1)
  br label %done
not_first:
  switch i32 %new, label %done [i32 0, label %last]
last:
  %saved = load i32, ptr @before
  call void @pmcalib_set_num_threads(i32 %saved)
  br label %done
done:
  store atomic i32 0, ptr @lock release, align 4
  ret void
}
"""


class _Native(NamedTuple):
    engine: binding.ExecutionEngine  # owns the code
    step: Callable[[int], None]
    lock: ctypes.c_int32
    users: ctypes.c_int32


def _bind_openblas() -> bool:
    """Whether SciPy's BLAS is an OpenBLAS with its own threads, which `_CODE` can then call."""
    library = ctypes.CDLL(cython_blas.__file__)
    for prefix in ("scipy_openblas", "openblas"):
        if getattr(library, f"{prefix}_get_parallel", int)() == 1:
            for name in ("get_num_threads", "set_num_threads"):
                address = ctypes.cast(getattr(library, f"{prefix}_{name}"), ctypes.c_void_p).value
                binding.add_symbol(f"pmcalib_{name}", address)
            return True
    return False


def _compile() -> _Native | None:
    """None for another BLAS, or if OpenBLAS or llvmlite has changed. That costs only speed."""
    try:
        if not _bind_openblas():
            return None
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        engine = binding.create_mcjit_compiler(
            binding.parse_assembly(_CODE),
            binding.Target.from_default_triple().create_target_machine(jit=True),
        )
        engine.finalize_object()
        address = engine.get_function_address("step")
        lock, users = map(engine.get_global_value_address, ("lock", "users"))
    except (AttributeError, OSError, RuntimeError, TypeError):
        return None
    if not (address and lock and users):
        return None
    binding.add_symbol(_SYMBOL, address)
    step = ctypes.CFUNCTYPE(None, ctypes.c_int32)(address)
    return _Native(engine, step, *map(ctypes.c_int32.from_address, (lock, users)))


_NATIVE = _compile()
#: The symbol of ``void step(int)``, which takes 1 on the way in and -1 on the way out. If it is
#: None, graphs leave BLAS as it is.
STEP = _SYMBOL if _NATIVE else None
_controller = cache(ThreadpoolController)


class _SerialBlas:
    """Python's threads together are one user of the native count, and limit the other libraries."""

    def __init__(self) -> None:
        self._users = 0
        self._limit = ExitStack()
        self._lock = threading.Lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def _forget_other_threads(self) -> None:
        self._lock = threading.Lock()
        if _NATIVE:
            _NATIVE.lock.value = 0
            if lost := _NATIVE.users.value - bool(self._users):
                _NATIVE.step(-lost)

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                if _NATIVE:
                    _NATIVE.step(1)
                    self._limit.callback(_NATIVE.step, -1)
                self._limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_SERIAL_BLAS = _SerialBlas()


def one_blas_thread() -> AbstractContextManager[None]:
    """A context in which BLAS is serial: it then neither fights our threads nor rounds by count."""
    return _SERIAL_BLAS
