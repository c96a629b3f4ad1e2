"""Installing, running scenes, upgrading and removing, as documented."""

import re
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import kr8s
import pytest

from tests.kubernetes.control_plane import kubectl
from tests.kubernetes.user import documented

OVERLAYS = ["cluster", "operator/cluster", "operator/job"]


@pytest.fixture
def background():
    with ThreadPoolExecutor(1) as pool:
        yield pool


def test_the_namespace_enforces_restricted(user):
    refused = user.attempt("kubectl run plain --image=any")
    assert 'violates PodSecurity "restricted' in refused.stderr


def test_kubectl_alone(user, storage):
    steps = ["make-certificates", "generic dlss-dask-tls", "generic dlss-dask-storage", "apply -k"]
    user.type(*map(documented, steps))
    assert user.outcome() and storage.has_map("map.zarr")
    assert "map.zarr" in user.type(documented("kubectl logs"))

    worked = "".join(worker.log.read_text() for worker in user.containers("worker"))
    assert "data loaded from" in worked
    assert re.findall("data saved to.*", worked) == [], "the image lacks a compiled loop"

    (scheduler,) = user.containers("scheduler")
    anonymous = ssl.create_default_context(cafile=user.home / ".dlss-dask-tls" / "ca.crt")
    anonymous.check_hostname = False
    with (
        pytest.raises((ssl.SSLError, ConnectionError), match=r"CERTIFICATE_REQUIRED|reset|EOF"),
        anonymous.wrap_socket(
            socket.create_connection((scheduler.ip, 8786)), suppress_ragged_eofs=False
        ) as stream,
    ):
        stream.recv(1)


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_a_scene_then_another_with_an_upgrade_in_its_middle(user, storage, background, overlay):
    user.install(overlay)
    user.run()
    assert user.outcome() and storage.has_map("map.zarr")

    settings = user.checkout / "deploy" / "cluster" / "settings.yaml"
    with storage.holding() as writer:
        user.run("other", "other-map.zarr")
        writer()
        refused = user.attempt(documented("manage.py run"))
        assert refused.returncode == 1 and re.search("yet to end.*other-map", refused.stderr)
        settings.write_text(settings.read_text() + '  EDITED: "yes"\n')
        old, job = user.containers(), user.containers("segment")[-1]
        upgrade = background.submit(user.type, documented("manage.py upgrade"))
        user.wait(lambda: upgrade.done() or job.process.poll() is not None)
    upgrade.result()
    assert all(container.process.poll() is not None for container in old)
    assert user.outcome() and storage.has_map("other-map.zarr", "other")
    new = [one for one in user.containers() if one.spec["image"] == "REGISTRY/dlss-dask:NEW"]
    assert {one.role for one in new if "EDITED" in one.environment} == {
        "scheduler",
        "worker",
        "segment",
    }


def test_install_takes_over_from_kubectl_and_changes_the_overlay(user, storage, background):
    steps = ["make-certificates", "generic dlss-dask-tls", "generic dlss-dask-storage"]
    with storage.holding() as writer:
        user.type(*map(documented, steps), documented("apply -k") + "/operator/job")
        writer()
        (runner,) = user.containers("segment")
        install = background.submit(user.install, "cluster")
        user.wait(lambda: install.done() or runner.process.poll() is not None)
    install.result()
    assert user.outcome() and storage.has_map("map.zarr")
    assert not [name for name in user.resources() if re.match("dask|role", name)]


def test_bad_input_fails_the_job_at_once_and_stays_text(user):
    user.install("cluster")
    user.run(options="--classes '$(POD_IP) \"é\"'")
    assert not user.outcome()
    (job,) = user.containers("segment")
    assert '$(POD_IP) "é"' in job.log.read_text()


def test_a_refused_command_changes_nothing(user):
    def refusal(words):
        done = user.attempt(f"python deploy/manage.py {words}")
        assert done.returncode == 1 and "Traceback" not in done.stderr
        return done.stderr

    assert "Run `install` first" in refusal("upgrade")
    assert "Give --storage" in refusal("install cluster --image a:1")
    assert user.resources() == set()
    user.install("cluster")
    before = kubectl("get deployments,secrets -o=jsonpath={..uid}")
    assert "cannot see scene.tif" in refusal("run scene.tif s3://my-bucket/map.zarr")
    assert "absent.env" in refusal("upgrade --storage absent.env")
    assert "no image" in refusal("upgrade --image 'a b'")
    workers = user.checkout / "deploy" / "cluster" / "workers.yaml"
    workers.write_text(workers.read_text().replace("readinessProbe", "readynessProbe"))
    assert "readynessProbe" in refusal("upgrade")
    assert kubectl("get deployments,secrets -o=jsonpath={..uid}") == before


def test_python_submits_to_a_standing_cluster_through_a_port_forward(user, storage):
    user.install("cluster")
    kubectl("rollout status deployment/dlss-dask-scheduler")
    service, port = re.search(r"service/(\S+) (\d+)", documented("port-forward")).groups()
    with kr8s.objects.Service.get(service).portforward(int(port)):
        printed = user.type(documented("manage.py certificates"), documented("existing_cluster"))
    assert "class_pixels" in printed and storage.has_map("map.zarr")
    assert (user.home / ".dlss-dask-tls" / "tls.key").stat().st_mode & 0o077 == 0


def test_the_kube_cluster_example(user, storage):
    user.install("operator/job")
    urls = "s3://my-bucket/scene.zarr s3://my-bucket/map.zarr"
    assert "class_pixels" in user.type(f"python examples/kube_cluster.py dlss-dask {urls}")
    assert storage.has_map("map.zarr")
    user.wait(lambda: not kubectl("get daskclusters,deployments,pods -o=name"))
