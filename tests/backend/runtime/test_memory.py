"""The memory check, against made-up files of control groups."""

import pytest

from pmcalib.backend.runtime import memory

resource = pytest.importorskip("resource")
JOB, NO_LIMIT = "slurm/job_7", "9223372036854771712"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "300000000\n"}),
        (f"0::/{JOB}/task", {f"{JOB}/task/memory.max": "max", f"{JOB}/memory.max": "300000000"}),
        (f"0::/{JOB}", {f"{JOB}/memory.max": "300000000", "slurm/memory.max": "400000000"}),
        (
            f"5:cpu:/other\n4:blkio,memory:/{JOB}\n0::/",
            {
                f"memory/{JOB}/memory.limit_in_bytes": "300000000",
                "memory/other/memory.limit_in_bytes": "100000000",
                "memory/memory.limit_in_bytes": NO_LIMIT,
            },
        ),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "300000000"}),
        ("unreadable", {"memory.max": "300000000"}),
    ],
)
def test_the_least_limit_above_the_process_counts(membership, files, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    memory.require_memory(2e8, "This", "Do less.")
    with pytest.raises(MemoryError, match=r"needs about 0\.28 GB .* allows 0\.3 GB\. Do less"):
        memory.require_memory(2.8e8, "This", "Do less.")


def test_a_limit_on_the_address_space_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    assert 3e8 < memory.total_memory() < 1e15
    monkeypatch.setattr(resource, "getrlimit", lambda _: (300_000_000, resource.RLIM_INFINITY))
    assert memory.total_memory() == 3e8
