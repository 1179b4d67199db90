"""Refuse at once a job that cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> float:
    """Bytes of memory in this machine or container, or inf if the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(float(Path(path).read_text()))
    return min(limits)


def require_memory(n_bytes: float, job: str, instead: str) -> None:
    """Raise `MemoryError` if `job` needs more than there is, saying what to do `instead`."""
    if n_bytes > 0.8 * total_memory():
        raise MemoryError(
            f"{job} needs about {n_bytes / 1e9:.3g} GB of memory, and this machine has "
            f"{total_memory() / 1e9:.3g} GB. {instead}"
        )
