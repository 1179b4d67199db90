"""Run independent fits on an executor, or on the local cores, and show progress."""

import os
import pickle
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import cloudpickle
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from pmcalib.backend.runtime.announce import announcing, become_worker
from pmcalib.backend.runtime.cluster import Cluster
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import ExecutorLike


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Task[R]:
    """A call that any executor can run, lambdas and closures included, with serial BLAS."""

    def __init__(self, function: Callable[..., R], *arguments: object) -> None:
        self.function = function
        self.arguments = arguments

    def __call__(self) -> R:
        with one_blas_thread():
            return self.function(*self.arguments)

    def __reduce__(self) -> tuple[Callable[[bytes, int], "Task[R]"], tuple[bytes, int]]:
        return _unpickle_task, (cloudpickle.dumps((self.function, *self.arguments)), os.getpid())


def _unpickle_task(data: bytes, sender: int) -> Task:
    if os.getpid() != sender:
        become_worker()
    return Task(*pickle.loads(data))


def as_executor(executor: ExecutorLike) -> Executor:
    """A user's `executor=` as a `concurrent.futures.Executor`."""
    if isinstance(executor, type):
        raise TypeError(f"`executor` is a class. Give an instance: `{executor.__name__}()`.")
    if hasattr(executor, "get_executor"):  # a Dask client
        return Cluster(executor)
    if type(executor).__name__ == "ClientExecutor":  # from that client's `get_executor`
        return Cluster(vars(executor)["_client"], **vars(executor)["_kwargs"])
    if not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` is {type_of(executor)}. "
            "Give a concurrent.futures.Executor, a Dask Client, or None for the local cores."
        )
    return executor


def next_ended(ended: queue.SimpleQueue[Future], executor: Executor) -> Future:
    """Wait for a task to be put in `ended`, but not in silence if nothing can run it."""
    while True:
        try:
            return ended.get(timeout=1.0)
        except queue.Empty:
            if isinstance(executor, Cluster):
                executor.check()


@contextmanager
def progress(description: str, total: int | None, *, show: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. The bar appears once the work proves long."""
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    # The bar starts at any moment, perhaps while a simulator has redirected the output. If the bar
    # redirected it too, it would put the wrong stream back.
    bar = Progress(*columns, redirect_stdout=False, redirect_stderr=False)
    row = bar.add_task(description, total=total)
    with announcing(description, bar if show else None):
        yield lambda: bar.advance(row)


def map_tasks[R](
    function: Callable[..., R],
    tasks: Sequence[tuple[object, ...]],
    *,
    executor: ExecutorLike | None = None,
    advance: Callable[[], None] = lambda: None,
) -> list[R]:
    """Return `function(*task)` for each task, in order, whichever executor runs them.

    The default is a thread per core, which suits compiled code and LAPACK: both release the GIL.
    """
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        if executor is None:
            pool: Executor = stack.enter_context(ThreadPoolExecutor(count_cores()))
        else:
            pool = as_executor(executor)
        futures = [pool.submit(Task(function, *task)) for task in tasks]
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        try:
            for future in futures:
                future.add_done_callback(ended.put)
            for _ in futures:
                next_ended(ended, pool).result()
                advance()
        finally:
            for future in futures:
                future.cancel()
        return [future.result() for future in futures]
