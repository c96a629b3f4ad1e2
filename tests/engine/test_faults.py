"""Runs that meet trouble either ride it out or stop with a clear message, and then resume."""

import errno
import json
import socket
import subprocess
import sys
import threading
from pathlib import Path

import dask
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import dlss_dask
from dlss_dask import InputError, RunError, segment, submit
from dlss_dask.engine import connection, executors, task_runner
from dlss_dask.readers.raw import RawArray
from dlss_dask.storage.location import Location
from dlss_dask.store import lease


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(task_runner, "retry_seconds", lambda _: 0.01)


@pytest.fixture
def expected(scene):
    return dlss_dask.SceneDLSS(tile=16).fit_predict(scene[0])


def test_a_failing_block_is_named_while_the_others_finish(cli, scene, expected, client):
    zarr.create_array("in.zarr", data=scene[0], chunks=(16, 16, 12), zarr_format=2)
    chunk = Path("in.zarr/2.0.0")
    sound = chunk.read_bytes()
    chunk.write_bytes(b"damaged")
    command = (
        "segment",
        "in.zarr",
        "out",
        "--tile",
        16,
        "--axes",
        "y,x,band",
        "--scheduler",
        client.scheduler.address,
    )
    failed = cli(*command)
    assert failed.status == 1 and "block 8 (rows 32:48, columns 0:16): RuntimeError" in failed.err
    assert len(list(Path("out").glob("_work/*/survey/*"))) == 11
    assert "unfinished" in cli("info", "out").out
    for words in (
        ["score", "out", "--truth", "truth.npy"],
        ["export", "out", "a.tif"],
        ["teach", "out"],
    ):
        assert cli(*words).refused("unfinished")
    chunk.write_bytes(sound)
    assert cli(*command).status == 0
    assert (dlss_dask.teach("out").labels == expected).all()


def test_passing_storage_errors_are_ridden_out(scene, expected, monkeypatch):
    seen = set()

    def flaky(owner, name, key):
        sound = getattr(owner, name)

        def first_try_fails(self, *args, **more):
            if (known := key(self, *args)) and known not in seen:
                seen.add(known)
                raise ConnectionResetError("reset by peer")
            return sound(self, *args, **more)

        monkeypatch.setattr(owner, name, first_try_fails)

    flaky(RawArray, "_read", lambda _, spans, __: len(spans[0]) == 16 and tuple(spans))
    flaky(Location, "write", lambda at, _: at.name in ("3.npz", ".zmetadata") and at.name)
    assert (segment("cube.npy", "out", tile=16).labels == expected).all()
    assert len(seen) == 14


def test_a_full_disk_stops_at_once_and_resumes(scene, expected, monkeypatch):
    sound = Location.write

    def write(self, *args, **more):
        if "/assign/" in self.url:
            raise OSError(errno.ENOSPC, "No space left on device")
        sound(self, *args, **more)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="free some space"):
        patch.setattr(Location, "write", write)
        segment("cube.npy", "out", tile=16)
    assert (segment("cube.npy", "out", tile=16).labels == expected).all()


def test_cancel_keeps_finished_work_and_spares_other_work(scene, expected, client, monkeypatch):
    monkeypatch.setattr(executors, "BACKLOG", 2)
    other, midway = client.submit(sum, [1, 2]), threading.Event()
    in_flight = []

    def watch(progress):
        in_flight.append(len(client.futures))
        if (progress.phase, progress.done) == ("tiles", 3):
            midway.set()
            job._cancelled.wait()

    job = submit("cube.npy", "out", tile=16, client=client, progress=watch)
    assert midway.wait(600)
    job.cancel()
    with pytest.raises(RunError, match="Cancelled"):
        job.result()
    assert other.result() == 3 and max(in_flight) < 12
    seen = []
    result = segment("cube.npy", "out", tile=16, client=client, progress=seen.append)
    assert (result.labels == expected).all()
    assert next(step.done for step in seen if step.phase == "tiles") >= 3


def test_two_runs_on_one_store(scene, expected):
    midway, go_on = threading.Event(), threading.Event()
    job = submit("cube.npy", "out", tile=16, progress=lambda _: midway.set() or go_on.wait())
    assert midway.wait(600)
    with pytest.raises(InputError, match="being written by another run"):
        segment("cube.npy", "out", tile=20, overwrite=True)
    go_on.set()
    assert (job.result().labels == expected).all()


def test_a_silent_lease_from_another_machine_expires(scene, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 1.5)
    Path("out/_leases").mkdir(parents=True)
    Path("out/_leases/a.json").write_text(json.dumps({"machine": "other", "pid": 1, "beat": 7}))
    assert segment("cube.npy", "out").attrs["status"] == "complete"
    assert not list(Path("out/_leases").iterdir())


def test_compare_resumes(scene):
    arguments = {"grid": "2x3", "methods": "kmeans,dl"}

    def stop(progress):
        if (progress.phase, progress.done) == ("patches", 5):
            raise RunError("stopped")

    with pytest.raises(RunError):
        dlss_dask.compare("cube.npy", "out", "truth.npy", progress=stop, **arguments)
    seen = []
    resumed = dlss_dask.compare("cube.npy", "out", "truth.npy", progress=seen.append, **arguments)
    assert next(step.done for step in seen if step.phase == "patches") >= 5
    assert resumed.labels.equals(
        dlss_dask.compare("cube.npy", "new", "truth.npy", **arguments).labels
    )


def test_an_unreachable_scheduler(cli, scene):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.5s"}):
        closed.bind(("127.0.0.1", 0))
        ran = cli(
            "segment",
            "cube.npy",
            "out",
            "--scheduler",
            f"tcp://127.0.0.1:{closed.getsockname()[1]}",
        )
    assert ran.status == 1 and "Cannot reach a Dask scheduler" in ran.err


def own_cluster(**settings):
    return LocalCluster(
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        threads_per_worker=1,
        **settings,
    )


def test_a_dashboards_port_is_not_waited_on_for_ever(cli, scene, monkeypatch):
    monkeypatch.setattr(connection, "_HANDSHAKE_SECONDS", 0)
    with (
        own_cluster(n_workers=0) as cluster,
        dask.config.set({"distributed.comm.timeouts.connect": "0.5s"}),
    ):
        port = cluster.scheduler.http_server.port
        ran = cli("segment", "cube.npy", "out", "--scheduler", f"127.0.0.1:{port}")
    assert ran.status == 1 and "does not answer as a scheduler" in ran.err


def test_a_closed_client_is_named_before_a_store_is_made(scene, client):
    (closed := Client(client.scheduler.address, set_as_default=False)).close()
    with pytest.raises(RunError, match="client is closed"):
        segment("cube.npy", "out", client=closed)
    assert not Path("out").exists()


def test_workers_that_are_absent_come_late_or_leave(scene, expected):
    with own_cluster(n_workers=0) as cluster, Client(cluster) as default:
        with (
            dask.config.set({"dlss-dask.worker-timeout": 0.5}),
            pytest.raises(RunError, match="no workers"),
        ):
            segment("cube.npy", "out", tile=16)

        def rescale(progress):
            if size := {("start", 0): 1, ("tiles", 2): 3, ("assign", 4): 1}.get(
                (progress.phase, progress.done)
            ):
                cluster.scale(size)

        assert (segment("cube.npy", "out", tile=16, progress=rescale).labels == expected).all()
        assert default.status == "running"


def test_too_little_memory_is_refused_with_both_figures(tmp_path):
    cube = np.zeros((500, 500, 8), np.uint8)
    with (
        dask.config.set(
            {f"distributed.worker.memory.{n}": False for n in ("pause", "spill", "target")}
        ),
        own_cluster(n_workers=1, memory_limit="300MiB") as cluster,
        pytest.raises(InputError, match=r"needs about 1,\d+ MiB.*has 300 MiB"),
    ):
        segment(cube, tmp_path / "out", tile=500, client=cluster.scheduler_address)


def test_another_version_on_the_workers(scene, client, monkeypatch):
    monkeypatch.setattr(executors, "__version__", "99.0")
    with pytest.raises(
        RunError, match=f"has dlss-dask {dlss_dask.__version__}. Install version 99.0"
    ):
        segment("cube.npy", "out", client=client)


def test_no_package_on_the_workers(scene):
    hide = "import sys; sys.modules['dlss_dask'] = None; from dask.__main__ import main; main()"
    with own_cluster(n_workers=0) as cluster:
        options = ["--no-nanny", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
        command = [sys.executable, "-c", hide, "worker", cluster.scheduler_address, *options]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as worker:
            try:
                with pytest.raises(RunError, match=r"127.0.0.1:\d+ does not have dlss-dask"):
                    segment("cube.npy", "out", client=cluster.scheduler_address)
            finally:
                worker.kill()


@pytest.mark.parametrize("private", ["input", "store"])
def test_a_path_that_workers_cannot_see(scene, client, private):
    """Each process has its own in-memory file system."""
    Location.of("memory://cube.npy").write(Path("cube.npy").read_bytes())
    paths = ("memory://cube.npy", "out") if private == "input" else ("cube.npy", "memory://out")
    with pytest.raises(RunError, match=f"worker cannot see.*Put the {private} on"):
        segment(*paths, client=client)


def test_a_dry_run_of_a_billion_pixels_writes_nothing(cli, scene):
    zarr.create_array("huge.zarr", shape=(40_000, 25_000, 200), chunks=(256, 256, 200), dtype="i2")
    found = cli("segment", "huge.zarr", "out", "--dry-run", "--workers", 100, "--json").data
    assert found["tiles"] == 625 * 391 and found["blocks"] < 10_000
    assert found["memory_per_task_mib"] < 700 and found["estimated_seconds"] > 0
    assert not Path("out").exists()
