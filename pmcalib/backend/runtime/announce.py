"""Say what a long call is doing, so that it is never silent for more than a few seconds."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# A child of PyMC's logger, so that one setting of the level silences both.
_LOG = logging.getLogger("pymc.pmcalib")
# Seconds before the first word, and between signs of life. Both are under the promised five.
_PATIENCE = 3.0


@contextmanager
def announcing(task: str) -> Iterator[None]:
    """If the block proves long, log `task`, and then print a dot every few seconds."""
    done = threading.Event()

    def speak() -> None:
        if done.wait(_PATIENCE) or not _LOG.isEnabledFor(logging.INFO):
            return
        _LOG.info("%s...", task)
        n_dots = 0
        while not done.wait(_PATIENCE):
            print(".", end="", file=sys.stderr, flush=True)
            n_dots += 1
        if n_dots:
            print(file=sys.stderr)

    speaker = threading.Thread(target=speak, daemon=True)
    speaker.start()
    try:
        yield
    finally:
        done.set()
        speaker.join()
