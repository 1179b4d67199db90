"""Hand a design's runs to an executor, and record each as soon as it ends."""

import queue
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import numpy as np

from pmcalib.design.child import Function, Outcome, run_once
from pmcalib.design.process import Processes, borrow_processes, pickle_simulator
from pmcalib.runtime.parallel import Task, count_cores

# Tasks that wait or run at one time, and so the most workers that can be kept busy.
_WINDOW = 4096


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
) -> None:
    """Run the `rows` of `x` and `t`. Unless `singly`, a task of a large design holds several."""
    size = 1 if singly else -(-len(rows) // _WINDOW)
    batches = deque(rows[start : start + size] for start in range(0, len(rows), size))
    work: Callable[..., list[Outcome]]
    with ExitStack() as stack:
        if executor is None:
            processes = Processes(pickle_simulator(function))
            executor = stack.enter_context(ThreadPoolExecutor(count_cores()))
            stack.callback(processes.close)
            work = partial(_run_in, processes, timeout)
        elif timeout:
            work = partial(_run_apart, uuid.uuid4().hex, pickle_simulator(function), timeout)
        else:
            if not isinstance(executor, ThreadPoolExecutor):
                pickle_simulator(function)
            work = partial(_run_here, function)
        _drain(lambda batch: executor.submit(Task(work, x[batch], t[batch])), batches, record)


def _drain(
    submit: Callable[[Sequence[int]], Future],
    batches: deque[Sequence[int]],
    record: Callable[[dict[int, Outcome]], None],
) -> None:
    pending: dict[Future, Sequence[int]] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        while batches or pending:
            # Submitting is slow on a cluster, so it must not hold up the recording for long.
            for _ in range(min(len(batches), _WINDOW - len(pending), 64)):
                future = submit(batch := batches.popleft())
                pending[future] = batch
                future.add_done_callback(ended.put)
            wait = not batches or len(pending) >= _WINDOW
            done = [ended.get() for _ in range(max(ended.qsize(), wait))]
            outcomes: dict[int, Outcome] = {}
            for future in done:
                batch = pending[future]
                # Dask gives up on a task once several workers have died in it.
                if type(future.exception()).__name__ != "KilledWorker":
                    outcomes.update(zip(batch, future.result(), strict=True))
                elif len(batch) > 1:
                    batches.extend([row] for row in batch)
                else:
                    outcomes[batch[0]] = "crashed its process"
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


def _run_here(function: Function, x: np.ndarray, t: np.ndarray) -> list[Outcome]:
    return [run_once(function, *run) for run in zip(x, t, strict=True)]


def _run_in(
    processes: Processes, timeout: float | None, x: np.ndarray, t: np.ndarray
) -> list[Outcome]:
    return [processes.run(site, theta, timeout) for site, theta in zip(x, t, strict=True)]


def _run_apart(
    job: str, pickled: bytes, timeout: float, x: np.ndarray, t: np.ndarray
) -> list[Outcome]:
    with borrow_processes(job, pickled) as processes:
        return _run_in(processes, timeout, x, t)
