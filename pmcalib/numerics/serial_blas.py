"""Keep BLAS on the calling thread while a compiled graph is in one of our kernels.

nutpie's chains are threads, and OpenBLAS would have each share its matrices among all the cores,
which takes up to three times as long. This is `parallel.one_blas_thread` for compiled code: the
first thread in sets the limit, and the last out lifts it.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils
from scipy.linalg import cython_blas

_INT = ir.IntType(32)
# A lock, the number of threads in a kernel, and the number of BLAS threads before they came.
_STATE = (ctypes.c_int32 * 3)()


@cache
def can_limit() -> bool:
    """Whether SciPy's BLAS is an OpenBLAS with its own threads. Others are left as they are."""
    library = ctypes.CDLL(cython_blas.__file__)
    for prefix in ("scipy_openblas", "openblas"):
        if getattr(library, f"{prefix}_get_parallel", int)() == 1:
            for name in ("get_num_threads", "set_num_threads"):
                address = ctypes.cast(getattr(library, f"{prefix}_{name}"), ctypes.c_void_p).value
                binding.add_symbol(f"pmcalib_{name}", address)
            binding.add_symbol("pmcalib_blas_state", ctypes.addressof(_STATE))
            return True
    return False


@contextmanager
def serial_blas(builder: Any) -> Iterator[None]:
    """Generate the limit around the code that the block generates, which must not return."""
    if not can_limit():
        yield
        return
    module = builder.module
    state = module.globals.get("pmcalib_blas_state") or ir.GlobalVariable(
        module, ir.ArrayType(_INT, 3), "pmcalib_blas_state"
    )
    lock, users, before = (cgutils.gep_inbounds(builder, state, 0, i) for i in range(3))
    get, put = (
        cgutils.get_or_insert_function(module, kind, f"pmcalib_{name}_num_threads")
        for name, kind in [
            ("get", ir.FunctionType(_INT, [])),
            ("set", ir.FunctionType(ir.VoidType(), [_INT])),
        ]
    )
    with _locked(builder, lock):
        count = builder.load(users)
        builder.store(builder.add(count, _INT(1)), users)
        with builder.if_then(cgutils.is_null(builder, count)):
            builder.store(builder.call(get, []), before)
            builder.call(put, [_INT(1)])
    yield
    with _locked(builder, lock):
        count = builder.sub(builder.load(users), _INT(1))
        builder.store(count, users)
        with builder.if_then(cgutils.is_null(builder, count)):
            builder.call(put, [builder.load(before)])


@contextmanager
def _locked(builder: Any, lock: Any) -> Iterator[None]:
    wait, inside = builder.append_basic_block("wait"), builder.append_basic_block("locked")
    builder.branch(wait)
    builder.position_at_end(wait)
    held = builder.atomic_rmw("xchg", lock, _INT(1), "acquire")
    builder.cbranch(cgutils.is_null(builder, held), inside, wait)
    builder.position_at_end(inside)
    yield
    builder.atomic_rmw("xchg", lock, _INT(0), "release")
