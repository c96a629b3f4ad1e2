"""Limits on memory and cores, and the sizing that follows them."""

import resource

import psutil
import pytest

from dlss_dask import machine, plan
from dlss_dask.engine import executors

MIB = 2**20


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Puts this process into made-up control groups, without a `ulimit`."""
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)

    def join(membership, files):
        for name, value in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{value}\n")

    return join


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 64 * MIB, "memory.high": "max", "memory.low": MIB}),
        ("0::/job/step", {"job/memory.max": 64 * MIB, "job/step/memory.max": "max"}),
        ("0::/a:b", {"a:b/memory.high": 64 * MIB, "other/memory.max": MIB}),
        ("5:cpu:/\n4:memory:/docker/unseen\n0::/", {"memory/memory.limit_in_bytes": 64 * MIB}),
        ("4:cpu,memory:/job", {"memory/job/memory.limit_in_bytes": 64 * MIB}),
    ],
)
def test_a_cgroups_limit_is_found_and_shared(cgroups, membership, files):
    cgroups(membership, files)
    assert (machine.memory_limit(), machine.memory_limit(4)) == (64 * MIB, 16 * MIB)


@pytest.mark.parametrize(
    ("membership", "files", "count"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 500, "cpu/cpu.cfs_period_us": 1000}, 1),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 1000}, 64),
    ],
)
def test_a_cgroups_quota_limits_the_cores(cgroups, monkeypatch, membership, files, count):
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    cgroups(membership, files)
    assert machine.cores() == count


def test_without_a_limit_it_is_the_machines_memory(cgroups):
    assert machine.memory_limit() == psutil.virtual_memory().total
    cgroups("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096})
    assert machine.memory_limit() == psutil.virtual_memory().total


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_RSS])
def test_each_process_has_a_ulimit_to_itself(cgroups, monkeypatch, kind):
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (MIB if asked == kind else -1, -1))
    assert machine.memory_limit() == machine.memory_limit(4) == MIB


def test_workers_and_threads_fit_the_container(cgroups, scene, monkeypatch):
    monkeypatch.setattr(executors, "cores", lambda: 64)
    cgroups("0::/", {"memory.max": 1000 * MIB})
    assert plan("cube.npy")["workers"] == 1
    with executors.ExecutorChoice().connect(small=True, task_bytes=0) as threads:
        assert threads.task_memory() == 1000 * MIB
