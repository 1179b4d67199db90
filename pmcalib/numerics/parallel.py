"""Run independent fits on an executor, or on the local cores, and show progress."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

# Work that ends sooner than this many seconds shows no bar.
_PATIENCE = 1.0


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which BLAS is serial: it then neither fights our threads nor rounds by count."""
    return _controller().limit(limits=1, user_api="blas")


def as_executor(executor: Any) -> Executor:
    """A user's `executor=` as a `concurrent.futures.Executor`."""
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` is a {type(executor).__name__}. "
            "Give a concurrent.futures.Executor, a Dask Client, or None for the local cores."
        )
    return executor


@contextmanager
def progress(description: str, total: int, *, show: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. The bar appears once the work proves long."""
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(*columns)
    task, start = bar.add_task(description, total=total), time.monotonic()

    def advance() -> None:
        bar.advance(task)
        if show and not bar.live.is_started and time.monotonic() - start > _PATIENCE:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


def _serially(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_blas_thread():
        return function(*arguments)


def map_tasks(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    *,
    executor: Any = None,
    advance: Callable[[], None] = lambda: None,
) -> list[Any]:
    """Return `function(*task)` for each task, in order, whichever executor runs them.

    The default is a thread per core, which suits kernels and LAPACK because they release the GIL.
    """
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        if executor is None:
            pool: Executor = stack.enter_context(ThreadPoolExecutor(count_cores()))
        else:
            pool, function = as_executor(executor), partial(_serially, function)
        futures = [pool.submit(function, *task) for task in tasks]
        try:
            for future in as_completed(futures):
                future.result()
                advance()
        finally:
            for future in futures:
                future.cancel()
        return [future.result() for future in futures]
