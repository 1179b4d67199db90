"""Run a simulator in processes of our own, so that a run can be stopped and a crash survived.

`multiprocessing` needs a guard in the user's script, and Dask's workers may not use it at all.
`benchmarks/mechanisms.py` shows where loky and pebble fall short.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, cast

import cloudpickle
import numpy as np

from pmcalib.backend.runtime.announce import WORKER_VARIABLE
from pmcalib.design import child
from pmcalib.design.child import Function, Outcome

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Seconds for which a worker of someone else's executor keeps idle processes for the next task.
# Chosen by hand: longer than the pause between two tasks, and short enough to leave nothing behind.
_LINGER = 2.0
_ADVICE = (
    "Open such things inside the function, or pass `executor=ThreadPoolExecutor()` with no "
    "`timeout`, which runs it in this process."
)


def pickle_simulator(function: Function) -> bytes:
    """The function as other processes receive it."""
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise TypeError(
            f"`simulator` cannot be sent to another process ({error.__cause__ or error}). {_ADVICE}"
        ) from error


class _Process:
    """One child, in a process group with whatever it starts."""

    def __init__(self) -> None:
        self._popen = subprocess.Popen(
            [sys.executable, "-P", child.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {WORKER_VARIABLE: "1"},
            start_new_session=True,
        )
        self._requests = cast(IO[bytes], self._popen.stdin)
        self._replies = cast(IO[bytes], self._popen.stdout)
        self.loaded = False
        self.killed = False

    def load(self, pickled: bytes) -> None:
        try:
            failure = self._ask((sys.path, pickled))
        except (EOFError, OSError):
            failure = "it ended while loading"
        if failure:
            raise RuntimeError(f"A new process could not load `simulator` ({failure!s}). {_ADVICE}")
        self.loaded = True

    def run(self, x: np.ndarray, theta: np.ndarray, timeout: float | None) -> Outcome:
        timer = threading.Timer(timeout, self.kill) if timeout else None
        if timer:
            timer.start()
        try:
            reply = self._ask((x.tolist(), theta.tolist()))
            if reply is None:
                raise KeyboardInterrupt
            if isinstance(reply, dict):
                return {name: np.frombuffer(part) for name, part in reply.items()}
            return reply if isinstance(reply, str) else np.frombuffer(reply)
        except (EOFError, OSError, pickle.UnpicklingError):
            if self.killed:
                return f"passed the time limit of {timeout} s"
            self.kill()
            return "crashed its process"
        finally:
            if timer:
                timer.cancel()
                timer.join()

    def kill(self) -> None:
        if not self.killed:
            self.killed = True
            with suppress(ProcessLookupError, PermissionError):
                if hasattr(os, "killpg"):
                    os.killpg(self._popen.pid, signal.SIGKILL)
                self._popen.kill()

    def close(self) -> None:
        self.kill()
        self._popen.wait()
        for pipe in (self._requests, self._replies):
            with suppress(OSError):
                pipe.close()

    def _ask(self, request: object) -> bytes | dict[str, bytes] | str | None:
        pickle.dump(request, self._requests)
        self._requests.flush()
        return pickle.load(self._replies)


class Processes:
    """As many children as there are threads that call `run`. One that dies is replaced."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled
        self._lock = threading.Lock()
        self._idle: list[_Process] = []
        self._busy: set[_Process] = set()
        self._closed = False

    def run(self, x: np.ndarray, theta: np.ndarray, timeout: float | None) -> Outcome:
        """One run. Starting a process does not count towards `timeout`."""
        with self._lock:
            if self._closed:
                raise InterruptedError
            process = self._idle.pop() if self._idle else _Process()
            self._busy.add(process)
        try:
            if not process.loaded:
                process.load(self._pickled)
            return process.run(x, theta, timeout)
        except BaseException:
            process.kill()
            raise
        finally:
            with self._lock:
                self._busy.remove(process)
                if process.killed:
                    process.close()
                else:
                    self._idle.append(process)

    def close(self) -> None:
        """End every child at once. What the runs in progress then return means nothing."""
        with self._lock:
            self._closed = True
            for process in self._busy:
                process.kill()
            while self._idle:
                self._idle.pop().close()


# An executor's tasks share nothing, so a worker finds the children of its last task here.
_lingering: dict[str, list[Processes]] = {}
_lingering_lock = threading.Lock()


@contextmanager
def borrow_processes(job: str, pickled: bytes) -> Iterator[Processes]:
    """Children for one task of a `job`, which wait a moment afterwards for its next task."""
    key = f"{job} {os.getpid()} {threading.get_ident()}"
    with _lingering_lock:
        held = _lingering.pop(key, None)
        processes = held.pop() if held else Processes(pickled)
    entry = [processes]

    def expire() -> None:
        with _lingering_lock:
            if entry:
                _lingering.pop(key).pop().close()

    try:
        yield processes
    finally:
        with _lingering_lock:
            _lingering[key] = entry
        timer = threading.Timer(_LINGER, expire)
        timer.daemon = True
        timer.start()
