"""One run of a simulator, and the process that serves such runs to `design.process`.

This file is also run as a script, so it imports nothing from pmcalib.
"""

import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO

import numpy as np

#: A simulator, from `(x, theta)` to whatever it returns, which `run_once` checks.
type Function = Callable[[np.ndarray, np.ndarray], Any]
#: A run's output, perhaps by variable, or why it has none.
type Outcome = np.ndarray | dict[str, np.ndarray] | str


def run_once(function: Function, x: np.ndarray, theta: np.ndarray) -> Outcome:
    """Call the simulator at one site. It gets copies, which it may change."""
    try:
        value = function(x[None].copy(), theta.copy())
        if value is None:
            return "returned None"
        named = _by_variable(value)
        parts = named or {"": value}
        if any(np.iscomplexobj(part) for part in parts.values()):
            return "returned complex numbers"
        parts = {name: _numbers(part) for name, part in parts.items()}
    except (Exception, SystemExit) as error:
        return f"raised {type(error).__name__}: {error}"[:500]
    for part in parts.values():
        if not part.size or part.size != max(part.shape, default=1):
            return f"returned shape {part.shape}, not a number or one row of outputs"
        if not np.isfinite(part).all():
            return "returned NaN or inf"
    return {name: part.ravel() for name, part in parts.items()} if named else parts[""].ravel()


def _by_variable(value: Any) -> dict[str, Any] | None:
    """The entries of a dict, or the columns of a table that has a row for each entry of a grid."""
    if isinstance(value, Mapping):
        return {str(name): part for name, part in value.items()}
    names = list(getattr(value, "column_names", getattr(value, "columns", ())))
    named = len(names) > 1 and all(isinstance(name, str) for name in names) and len(value) > 1
    return {name: value[name] for name in names} if named else None


def _numbers(value: Any) -> np.ndarray:
    """A new float array, with NaN for what is masked at any depth."""
    if isinstance(value, list | tuple):
        return np.array([_numbers(item) for item in value])
    return np.array(
        np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else value, float
    )


def _listen(requests: BinaryIO, inbox: queue.SimpleQueue) -> None:
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        # The parent has gone, perhaps by `kill -9`. Leave no program of the simulator's running.
        if hasattr(os, "killpg"):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)


def _serve() -> None:
    # The pipes move out of the way of a simulator that prints, or reads its input.
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.SimpleQueue = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()

    def reply(value: bytes | dict[str, bytes] | str | None) -> None:
        sys.stdout.flush()
        pickle.dump(value, replies)
        replies.flush()

    sys.path[:], pickled = inbox.get()
    try:
        function = pickle.loads(pickled)
    except Exception as error:
        return reply(f"{type(error).__name__}: {error}")
    reply(None)
    while True:
        try:
            outcome = run_once(function, *map(np.array, inbox.get()))
        except KeyboardInterrupt:
            return reply(None)
        if isinstance(outcome, dict):
            reply({name: part.tobytes() for name, part in outcome.items()})
        else:
            reply(outcome if isinstance(outcome, str) else outcome.tobytes())


if __name__ == "__main__":
    _serve()
