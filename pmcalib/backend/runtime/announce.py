"""Say what a long call is doing, so that it is never silent for more than a few seconds.

Each block that may take long adds a task to one list, whichever thread it runs on. While the list
is not empty, a watcher thread looks at the clock. It shows a task's progress bar when that is due.
If no bar can be seen, it logs the newest task's words once, and from then on prints dots.
"""

import logging
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from time import monotonic, sleep

import rich
from rich.progress import Progress

from pmcalib.backend.runtime.messages import LOG

#: A process that starts with this variable in its environment announces nothing.
WORKER_VARIABLE = "_PMCALIB_WORKER"
# Seconds, chosen by hand. This is the longest silence, with room to spare under the promised five.
_PATIENCE = 3.0
# Work that ends sooner than this shows no bar.
_BAR_PATIENCE = 1.0
# Between the watcher's looks at the clock.
_TICK = 0.25


@dataclass(eq=False)
class _Task:
    """A block that is running.

    Attributes
    ----------
    words : str or None
        None if something else shows its progress.
    silences : bool
        Whether nothing at all may be said while it runs.
    start : float
        When it began, by `monotonic`.
    """

    words: str | None
    bar: Progress | None = None
    silences: bool = False
    start: float = 0.0


class _Watcher:
    """The tasks of this process, and the thread that speaks for them."""

    def __init__(self, *, is_worker: bool) -> None:
        self.is_worker = is_worker
        self._lock = threading.RLock()
        self._tasks: list[_Task] = []
        self._thread: tuple[threading.Thread, threading.Event] | None = None
        self._said: set[str | None] = set()
        self._last_sign = 0.0
        self._is_in_dots = False

    @contextmanager
    def watching(self, task: _Task) -> Iterator[None]:
        if self.is_worker or multiprocessing.parent_process() is not None:
            yield
            return
        try:
            with self._lock:
                task.start = monotonic()
                if not self._tasks:
                    self._said.clear()
                    self._last_sign = task.start
                self._tasks.append(task)
                self.start()
            yield
        finally:
            if not self.is_worker:  # a forked child must not wait for its parent's threads
                self._end(task)

    def _end(self, task: _Task) -> None:
        with self._lock:
            self._tasks = [other for other in self._tasks if other is not task]
            if task.bar is not None and task.bar.live.is_started:
                self._end_dots()
                task.bar.stop()
            if self._tasks:
                return
            self._end_dots()
        self.stop()
        self.start()  # another thread may have begun a task meanwhile

    def start(self) -> None:
        """Start the thread, if there are tasks and it is not running."""
        if self.is_worker:
            return
        with self._lock, suppress(RuntimeError):  # the system allows no more threads
            if self._tasks and self._thread is None:
                stopped = threading.Event()
                thread = threading.Thread(target=self._watch, args=(stopped,), daemon=True)
                thread.start()
                self._thread = (thread, stopped)

    def stop(self) -> None:
        """End the thread, and wait for it."""
        if self.is_worker:
            return
        with self._lock:
            if self._thread is None:
                return
            thread, stopped = self._thread
            self._thread = None
        stopped.set()
        if thread is not threading.current_thread():
            thread.join()

    def stop_for_fork(self) -> None:
        """A joined thread lingers for a moment, and Python warns of any that Linux still lists."""
        running = self._thread
        self.stop()
        if running is not None:
            for _ in range(100):
                if not os.path.exists(f"/proc/self/task/{running[0].native_id}"):
                    break
                sleep(0.001)

    def _watch(self, stopped: threading.Event) -> None:
        while not stopped.wait(_TICK):
            self.look()

    def look(self) -> None:
        """Show or say whatever is due."""
        with self._lock:
            now = monotonic()
            for task in self._tasks:
                is_due = now - task.start >= _BAR_PATIENCE
                if task.bar is not None and is_due and not task.bar.live.is_started:
                    self._end_dots()
                    task.bar.start()
                    task.silences = bars_are_visible()
            if not self._tasks:
                return
            if self._tasks[-1].words is None or any(task.silences for task in self._tasks):
                self._end_dots()
                self._last_sign = now
            elif now - self._last_sign >= _PATIENCE and _is_wanted():
                self._speak(self._tasks[-1].words)
                self._last_sign = now

    def _speak(self, words: str) -> None:
        if words in self._said:
            _write(".")
            self._is_in_dots = True
            return
        self._end_dots()
        if LOG.hasHandlers():
            LOG.info("%s...", words)
        else:
            _write(f"{words}...\n")
        # The words stand for the enclosing tasks too.
        self._said.update(task.words for task in self._tasks)

    def _end_dots(self) -> None:
        if self._is_in_dots:
            self._is_in_dots = False
            _write("\n")


def _is_wanted() -> bool:
    """PyMC sets up its logger on import, and fitting an emulator does not import PyMC."""
    if LOG.hasHandlers():
        return LOG.isEnabledFor(logging.INFO)
    return (LOG.level or logging.getLogger("pymc").level) <= logging.INFO


def _write(text: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # there is no stream, or it is closed
        sys.stderr.write(text)
        sys.stderr.flush()


_WATCHER = _Watcher(is_worker=WORKER_VARIABLE in os.environ)


def become_worker() -> None:
    """From now on this process announces nothing, since the one that it works for does."""
    _WATCHER.is_worker = True


# A fork copies the locks of other threads, and so the watcher's thread ends for that moment.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_WATCHER.stop_for_fork, after_in_parent=_WATCHER.start, after_in_child=become_worker
    )


@contextmanager
def announcing(task: str | None, bar: Progress | None = None) -> Iterator[None]:
    """If the block, or the decorated function, proves long, log `task` and then print dots.

    None is for a block that shows its own progress, in which only inner tasks are announced.
    A `bar` is started when it is due, and stopped at the end.
    """
    with _WATCHER.watching(_Task(task, bar)):
        yield


def silenced() -> AbstractContextManager[None]:
    """A block during which nothing is announced."""
    return _WATCHER.watching(_Task(None, silences=True))


def bars_are_visible() -> bool:
    """Whether a progress bar is drawn as it moves. In a file it appears only at its end."""
    console = rich.get_console()
    return console.is_jupyter or console.is_interactive
