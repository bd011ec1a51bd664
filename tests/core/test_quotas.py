"""The limits of control groups, read from folders laid out as Linux lays them out."""

import numpy as np
import pytest

import fastest as fe
from fastest.core import memory, quotas, settings
from fastest.kernels.base import threads

V2 = "30 1 0:26 {root} {top}/all rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "31 1 0:27 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "32 1 0:28 {root} {top}/memory rw master:9 - cgroup cgroup rw,memory\n"
    "33 1 0:29 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
)
MACHINES = {
    "a container under version 2": (V2, "/", "0::/", {"all/cpu.max": "250000 100000", "all/memory.max": 5000}, 3, 5000),
    "a nested job, bound from above": (
        *(V2, "/", "0::/slurm/job 7/step"),
        {
            "all/slurm/cpu.max": "800000 100000",
            "all/slurm/job 7/cpu.max": "100000 50000",
            "all/slurm/job 7/memory.max": 7000,
            "all/slurm/job 7/step/cpu.max": "max 100000",
            "all/slurm/job 7/step/memory.max": "max",
            "all/slurm/other/memory.max": 1,
        },
        *(2, 7000),
    ),
    "a job under version 1": (
        *(V1 + V2, "/", "5:cpuset:/b\n4:memory:/a/job\n3:cpu,cpuacct:/a\n0::/"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/a/cpu.cfs_quota_us": 50000,
            "cpu,cpuacct/a/cpu.cfs_period_us": 100000,
            "memory/a/memory.limit_in_bytes": 9000,
            "memory/a/job/memory.limit_in_bytes": 9223372036854771712,
        },
        *(1, 9000),
    ),
    "a container that sees only its own part of version 1": (
        *(V1, "/docker/c", "4:memory:/docker/c\n3:cpu,cpuacct:/docker/c/inner"),
        {
            "cpu,cpuacct/inner/cpu.cfs_quota_us": 400000,
            "cpu,cpuacct/inner/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 9000,
            "memory/memory.stat": "cache 5\nhierarchical_memory_limit 8000",
        },
        *(4, 8000),
    ),
    "no limits": (V2, "/", "0::/user", {"all/user/cpu.max": "max 100000", "all/user/memory.max": "max"}, None, None),
    "damaged files": (V2, "/", "0::/\nnonsense", {"all/cpu.max": "1000 0", "all/memory.max": ""}, None, None),
    "no control groups": ("", "/", "", {}, None, None),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def set_up(name):
        mounts, root, groups, files, *limits = MACHINES[name]
        top = tmp_path / "control groups"
        process = {"mountinfo": mounts.format(root=root, top=str(top).replace(" ", r"\040")), "cgroup": groups}
        for path, content in (files | process).items():
            (top / path).parent.mkdir(parents=True, exist_ok=True)
            (top / path).write_text(f"{content}\n")
        monkeypatch.setattr(quotas, "PROCESS", top)
        return limits

    return set_up


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_limit_of_the_group_and_those_above_it_counts(machine, name):
    assert machine(name) == [quotas.cores(), quotas.memory()]


@pytest.mark.parametrize(("cores", "asked", "expected"), [(64, False, 3), (2, False, 2), (64, True, 64)])
def test_threads_keep_to_the_quota_unless_a_number_was_asked_for(machine, monkeypatch, cores, asked, expected):
    machine("a container under version 2")
    monkeypatch.setattr(threads, "_count", cores)
    monkeypatch.setattr("os.environ", {"NUMBA_NUM_THREADS": str(cores)} if asked else {})
    settings.keep_to_quota()
    assert threads.count() == expected


def test_a_result_beyond_the_limit_is_refused(machine, monkeypatch):
    machine("a nested job, bound from above")
    monkeypatch.setattr(memory, "capacity", memory.capacity.__wrapped__)
    with pytest.raises(MemoryError, match="the result needs"):
        fe.StateSpace(0.9, 1, 0.1, 0.5, P0=1).filter(np.zeros(1000))
