"""Pods that are deleted, killed, evicted or scaled away in the middle of their work."""

import json
import signal
from collections import Counter
from contextlib import contextmanager

from distributed import Client, Event, Security, wait

from tests.kubernetes.control_plane import NAMESPACE, kubectl
from tests.kubernetes.user import documented
from tests.waiting import HANG_SECONDS


@contextmanager
def connected(user):
    user.wait(lambda: user.containers("scheduler"))
    user.type(documented("manage.py certificates"))
    files = {"ca_file": "ca.crt", "client_cert": "tls.crt", "client_key": "tls.key"}
    paths = {f"tls_{key}": str(user.home / ".dlss-dask-tls" / name) for key, name in files.items()}
    address = f"tls://{user.containers('scheduler')[-1].ip}:8786"
    with Client(address, security=Security(**paths), timeout=HANG_SECONDS) as client:
        yield client


def workers(client):
    return {one["name"]: one for one in client.scheduler_info(n_workers=-1)["workers"].values()}


def is_retiring(client):
    return any(worker["status"] == "closing_gracefully" for worker in workers(client).values())


def evict(plane, container):
    """As `kubectl drain` does."""
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": container.name}}
    path = f"/api/v1/namespaces/{NAMESPACE}/pods/{container.name}/eviction"
    plane.api.post(path, json=eviction).raise_for_status()


def test_a_deleted_worker_finishes_its_task(user, storage):
    user.install("cluster")
    with connected(user) as client:
        with storage.holding() as writer:
            user.run()
            worker = writer()
            address = next(a for a in client.nthreads() if f"//{worker.ip}:" in a)
            kubectl(f"delete pod {worker.name} --wait=false")
            user.wait(lambda: worker.log.read_text().count("out-of-band") > 3)  # preStop waits
            assert is_retiring(client)
            (task,) = client.run(lambda dask_worker: [*dask_worker.active_keys])[address]
        assert user.outcome() and storage.has_map("map.zarr")
        states = client.run_on_scheduler(
            lambda dask_scheduler: [s.finish for s in dask_scheduler.story(task) if s.key == task]
        )
    assert states.count("processing") == 1 and "memory" in states
    assert len(user.containers("segment")) == 1


def test_a_killed_workers_task_runs_again(user, storage):
    user.install("cluster")
    with storage.holding() as writer:
        user.run()
        worker = writer()
        process = worker.process
        worker.signal(signal.SIGKILL)
        user.wait(lambda: process.poll() is not None)
    assert user.outcome() and storage.has_map("map.zarr")
    assert len(user.containers("segment")) == 1


def test_a_job_resumes_after_losing_its_scheduler_and_after_an_eviction(user, storage, plane):
    user.install("cluster")
    with storage.holding() as writer:
        user.run()
        writer()
        (job,) = user.containers("segment")
        kubectl(f"delete pod {user.containers('scheduler')[0].name}")
        user.wait(lambda: len(user.containers("segment")) == 2)
        evict(plane, user.containers("segment")[1])
        user.wait(lambda: len(user.containers("segment")) == 3)
    log = job.log.read_text()
    assert job.process.returncode == 1 and "Traceback" not in log, log
    assert log.splitlines()[-1].startswith("error: Lost the connection to the Dask scheduler")
    assert user.outcome() and storage.has_map("map.zarr")


def test_an_evicted_runner_is_replaced_and_its_cluster_goes_at_the_end(user, storage, plane):
    user.install("operator/job")
    with storage.holding() as writer:
        user.run()
        writer()
        evict(plane, user.containers("segment")[0])
        user.wait(lambda: len(user.containers("segment")) == 2)
    assert user.outcome() and storage.has_map("map.zarr")
    user.wait(lambda: not kubectl("get daskclusters,deployments -o=name"))


def test_a_dask_job_fails_with_its_scheduler_and_the_same_command_resumes(user, storage):
    user.install("operator/job")
    with storage.holding() as writer:
        user.run()
        writer()
        kubectl(f"delete pod {user.containers('scheduler')[0].name}")
        assert not user.outcome()
    user.run()
    assert user.outcome() and storage.has_map("map.zarr")


def test_the_autoscaler_gives_up_pending_workers_first_and_loses_no_task(user, plane):
    def allow(maximum):
        patch = json.dumps({"spec": {"maximum": maximum}}, separators=(",", ":"))
        kubectl(f"patch daskautoscaler dlss-dask --type=merge --patch={patch}")

    def wanted():
        found = plane.items(
            "deployments", "apis/apps/v1", labelSelector="dask.org/component=worker"
        )
        return {one["metadata"]["name"] for one in found}

    def task(number):
        from distributed import get_worker

        get_worker().log_event("started", number)
        Event("go").wait()

    manifest = user.checkout / "deploy" / "operator" / "cluster" / "autoscaler.yaml"
    manifest.write_text(manifest.read_text().replace("maximum: 100", "maximum: 3"))
    user.install("operator/cluster")
    with connected(user) as client:
        tasks = client.map(task, range(100))
        user.wait(lambda: len(wanted()) == 3 and len(client.get_events("started")) == 2)
        running = set(workers(client))
        assert len(running) == 2 and running < wanted()

        allow(2)
        user.wait(lambda: len(wanted()) == 2)
        assert wanted() == running == set(workers(client))

        allow(1)
        user.wait(lambda: len(wanted()) == 1 and (is_retiring(client) or len(workers(client)) < 2))
        Event("go").set()
        wait(tasks, HANG_SECONDS)
        user.wait(lambda: set(workers(client)) == wanted())
        assert Counter(number for _, number in client.get_events("started")) == Counter(range(100))
