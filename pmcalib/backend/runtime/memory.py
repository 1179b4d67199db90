"""Refuse at once a job that cannot fit in memory, and reuse what a sampler frees."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

_ROOT = Path("/")
# Both were chosen by hand. Reading the limits takes longer than a job of fewer bytes does.
_SMALL_JOB = 1e7
# A job may take this share of the memory, which leaves some for what the process holds already.
_USABLE = 0.8


def total_memory() -> float:
    """Bytes that this process may use, or inf if the system does not say."""
    limits = [float("inf"), *_group_limits()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):  # Windows has no such limit
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(limit)
    return min(limits)


def _group_limits() -> Iterator[float]:
    """Of its control groups and all above them. A batch system limits the job, not the task."""
    # The folder and the file that hold the limit, in each version of Linux's control groups.
    version_2 = ("", "memory.max")
    version_1 = ("memory", "memory.limit_in_bytes")
    # A container may show its own group at the top, under whatever path the host gave it.
    groups = {version_2: "/", version_1: "/"}
    with suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups[version_1 if controllers else version_2] = path
    for (mount, name), path in groups.items():
        innermost = PurePosixPath(path.lstrip("/"))
        for group in innermost, *innermost.parents:
            with suppress(OSError, ValueError):  # no file, or "max"
                yield float((_ROOT / "sys/fs/cgroup" / mount / group / name).read_text())


def require_memory(n_bytes: float, job: str, instead: str) -> None:
    """Raise `MemoryError` if `job` needs more than there is, saying what to do `instead`."""
    if n_bytes <= _SMALL_JOB:
        return
    limit = total_memory()
    if n_bytes > _USABLE * limit:
        raise MemoryError(
            f"{job} needs about {n_bytes / 1e9:.3g} GB of memory, and this machine, container or "
            f"batch job allows {limit / 1e9:.3g} GB. {instead}"
        )


def reuse_freed_memory(n_bytes: float) -> None:
    """Let a sampler's step reuse the last one's temporaries, if they come to about `n_bytes`.

    glibc hands free memory back once there is twice the largest block yet freed, counting blocks
    of up to 32 MB. Faulting those pages in again took a third of each step at 400 sites.
    """
    np.empty(int(min(n_bytes / 2, 3.2e7)), dtype=np.uint8)
