"""A Dask client as an executor whose every task ends, and which tells of a cluster with no workers.

Dask's own `get_executor` never finishes a task whose result is lost with its worker, and then
cannot be computed again.
"""

import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import suppress
from typing import Any

from pmcalib.backend.runtime.messages import warn

# Seconds without a worker before the user is told. Chosen by hand: restarting one takes a few.
_PATIENCE = 15.0


class Cluster(Executor):
    """`options` are those of `Client.submit`."""

    def __init__(self, client: Any, **options: object) -> None:
        self._client = client
        self._options = options | {"pure": False}
        self._seen = time.monotonic()
        self._told = False

    def submit[R](self, fn: Callable[..., R], /, *args: object, **kwargs: object) -> Future[R]:
        remote = [self._client.submit(fn, *args, **self._options, **kwargs)]
        local: Future[R] = Future()

        def release(ended: Future[R]) -> None:
            # Dropping the task lets the cluster forget it, and not repeat it if its worker dies.
            task = remote.pop()
            if ended.cancelled():
                task.cancel()

        async def relay(task: Any) -> None:
            with suppress(InvalidStateError):  # cancelled here meanwhile
                try:
                    result = await task
                except BaseException as error:
                    local.set_exception(error)
                else:
                    local.set_result(result)

        local.add_done_callback(release)
        self._client.loop.add_callback(relay, remote[0])
        return local

    def check(self) -> None:
        """Call this while waiting. A queue may yet bring workers, so having none is no error."""
        if self._client.nthreads():
            self._seen = time.monotonic()
            self._told = False
        elif not self._told and time.monotonic() - self._seen > _PATIENCE:
            self._told = True
            warn(
                f"The Dask cluster in `executor` has had no workers for {_PATIENCE:.0f} s, so "
                "nothing is running. The work goes on when one joins. Unless they are waiting in "
                "a queue, press Ctrl-C, read the workers' logs, and scale the cluster up. If runs "
                "have crashed them, give `run_design` a `timeout`, which keeps runs apart."
            )
