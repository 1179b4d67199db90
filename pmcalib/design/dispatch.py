"""Hand a design's runs to an executor, and record each as soon as it ends."""

import math
import queue
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from functools import partial

import numpy as np

from pmcalib.backend.runtime.cluster import Cluster
from pmcalib.backend.runtime.parallel import Task, count_cores, next_ended
from pmcalib.design.child import Function, Outcome, run_once
from pmcalib.design.process import Processes, borrow_processes, pickle_simulator

# Tasks that wait or run at one time, and so the most workers that can be kept busy.
# Chosen by hand: above the size of most clusters, and few enough for a scheduler to hold.
_WINDOW = 4096
# Tasks submitted between two looks at what has ended. Chosen by hand: submitting is slow on a
# cluster, and must not hold up the recording for long.
_SUBMITTED_AT_ONCE = 64

type _Work = Callable[[np.ndarray, np.ndarray], list[Outcome]]


def dispatch(
    function: Function,
    x: np.ndarray,
    t: np.ndarray,
    rows: Sequence[int],
    record: Callable[[dict[int, Outcome]], None],
    *,
    executor: Executor | None,
    timeout: float | None,
    singly: bool,
    used: bool = False,
) -> None:
    """Run the `rows` of `x` and `t`. Unless `singly`, a task of a large design holds several.

    A worker that dies takes with it runs that were only waiting there, or running beside the
    guilty one. So each lost run is tried again in a process of its own, whose death is its doing.
    An executor that we have `used` already may come broken by such a run.
    """

    def attempt(pool: Executor, work: _Work, rows: Sequence[int]) -> list[int]:
        size = 1 if singly else max(1, math.ceil(len(rows) / _WINDOW))
        batches = deque(rows[start : start + size] for start in range(0, len(rows), size))
        return _drain(pool, lambda batch: Task(work, x[batch], t[batch]), batches, record, used)

    def run_locally(function: Function, rows: Sequence[int], count: int) -> None:
        processes = Processes(pickle_simulator(function))
        with ThreadPoolExecutor(count) as threads, closing(processes):
            attempt(threads, partial(_run_in, processes, timeout), rows)

    if executor is None:
        return run_locally(function, rows, count_cores())
    in_process = isinstance(executor, ThreadPoolExecutor) and not timeout
    pickled = b"" if in_process else pickle_simulator(function)
    apart = partial(_run_apart, uuid.uuid4().hex, pickled, timeout)
    lost = attempt(executor, apart if timeout else partial(_run_here, function), rows)
    if lost and not isinstance(executor, Cluster):
        # A process pool cannot be used again, so processes like its own take its place.
        pool = vars(executor)
        if pool.get("_initializer") is not None:
            function = _Initialised(function, pool["_initializer"], pool["_initargs"])
        return run_locally(function, lost, pool.get("_max_workers") or count_cores())
    # A run can still bring its worker down, as by taking all the memory. Alone, it has no excuse.
    for row in attempt(executor, apart, lost):
        if attempt(executor, apart, [row]):
            record({row: "crashed its process"})
    return None


def _drain(
    executor: Executor,
    task: Callable[[Sequence[int]], Task],
    batches: deque[Sequence[int]],
    record: Callable[[dict[int, Outcome]], None],
    used: bool,
) -> list[int]:
    """Record what ends, and return the rows that were lost with a worker."""
    pending: dict[Future, Sequence[int]] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    lost: list[int] = []
    total = len(batches)
    try:
        while batches or pending:
            try:
                for _ in range(min(len(batches), _WINDOW - len(pending), _SUBMITTED_AT_ONCE)):
                    future = executor.submit(task(batches[0]))
                    pending[future] = batches.popleft()
                    future.add_done_callback(ended.put)
            except BrokenProcessPool:
                if len(batches) == total and not used:  # it came broken
                    raise
                lost += [row for batch in batches for row in batch]
                batches.clear()
            wait = bool(pending) and (not batches or len(pending) >= _WINDOW)
            done = [next_ended(ended, executor) for _ in range(max(ended.qsize(), wait))]
            outcomes: dict[int, Outcome] = {}
            for future in done:
                error = future.exception()
                # Dask gives up on a task once several workers have died while they held it.
                if isinstance(error, BrokenProcessPool) or type(error).__name__ == "KilledWorker":
                    lost += pending[future]
                else:
                    outcomes.update(zip(pending[future], future.result(), strict=True))
            if outcomes:
                record(outcomes)
            for future in done:
                del pending[future]
    finally:
        # After Ctrl-C or a broken executor, keep what has worked and start nothing more. A failure
        # may now be the interruption's doing.
        finished = [f for f in pending if not f.cancel() and f.done() and not f.exception()]
        late = [pair for f in finished for pair in zip(pending[f], f.result(), strict=True)]
        if late:
            record({row: outcome for row, outcome in late if not isinstance(outcome, str)})
    return sorted(lost)


class _Initialised:
    """A simulator that runs a pool's initializer in each process that loads it."""

    def __init__(self, function: Function, initializer: Callable, arguments: tuple) -> None:
        self.function = function
        self.prepare: Callable[[], object] = partial(initializer, *arguments)

    def __call__(self, x: np.ndarray, theta: np.ndarray) -> object:
        return self.function(x, theta)

    def __setstate__(self, state: dict[str, Callable]) -> None:
        self.function = state["function"]
        self.prepare = state["prepare"]
        self.prepare()


def _run_here(function: Function, x: np.ndarray, t: np.ndarray) -> list[Outcome]:
    return [run_once(function, *run) for run in zip(x, t, strict=True)]


def _run_in(
    processes: Processes, timeout: float | None, x: np.ndarray, t: np.ndarray
) -> list[Outcome]:
    return [processes.run(site, theta, timeout) for site, theta in zip(x, t, strict=True)]


def _run_apart(
    job: str, pickled: bytes, timeout: float | None, x: np.ndarray, t: np.ndarray
) -> list[Outcome]:
    with borrow_processes(job, pickled) as processes:
        return _run_in(processes, timeout, x, t)
