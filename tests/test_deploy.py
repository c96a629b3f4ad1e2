"""The manifests: rendered, validated, and rehearsed as processes on loopback."""

import copy
import functools
import json
import os
import re
import runpy
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, nullcontext
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import kubernetes_validate
import pytest
import xarray as xr
import yaml
from distributed import Client, Security

import dlss_dask
from tests import kernels
from tests.pods import DEPLOY, Pod, end, free_port
from tests.scenes import ROOT
from tests.waiting import HANG_SECONDS, wait_until

OVERLAYS = [".", "operator/cluster", "operator/job"]


@functools.cache
def rendered(overlay):
    if not shutil.which("kubectl"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("kubectl is not installed")
    text = subprocess.check_output(["kubectl", "kustomize", DEPLOY / overlay], text=True)
    return list(yaml.safe_load_all(text))


def find(node, key):
    """Every mapping below `node` that has `key`."""
    if isinstance(node, dict) and key in node:
        yield node
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from find(child, key)


def validate(resource):
    """The CRDs accept misspelt keys, so pod specs are also checked strictly on their own."""
    plain = [resource]
    if resource["kind"].startswith("Dask"):
        package = Path(find_spec("dask_kubernetes").origin).parent
        (path,) = package.glob(f"**/crds/{resource['kind'].lower()}.yaml")
        crd = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
        jsonschema.Draft4Validator(schema).validate(resource)
        head = {"apiVersion": "v1", "metadata": {"name": "a"}}
        plain = [head | {"kind": "Pod", "spec": spec} for spec in find(resource, "containers")]
        plain += [
            head | {"kind": "Service", "spec": s["service"]} for s in find(resource, "service")
        ]
    for one in plain:
        kubernetes_validate.validate(one, kubernetes_validate.utils.latest_version(), strict=True)


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_manifests_are_valid_and_locked_down(overlay):
    resources = rendered(overlay)
    for resource in resources:
        validate(resource)
    kinds = {resource["kind"] for resource in resources} - {"ConfigMap"}
    own = {".": {"Deployment", "Service", "Job"}, "operator/job": {"DaskJob"}}
    assert kinds == {"NetworkPolicy"} | own.get(overlay, {"DaskCluster", "DaskAutoscaler"})
    assert not re.search("LoadBalancer|NodePort|hostPort", json.dumps(resources))
    pods = list(find(resources, "containers"))
    assert len(pods) == (2 if overlay == "operator/cluster" else 3)
    for pod in pods:
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["image"].endswith(f":{dlss_dask.__version__}")
        memory = container["resources"]["limits"]["memory"]
        assert container["resources"]["requests"]["memory"] == memory
        if container["args"][1] == "worker":
            assert f"--memory-limit={memory}B" in container["args"]
        assert container["args"][1] != "segment" or pod["restartPolicy"] == "Never"


def test_validation_catches_a_misspelt_key():
    job = copy.deepcopy(next(r for r in rendered("operator/job") if r["kind"] == "DaskJob"))
    job["spec"]["job"]["spec"]["restartPolcy"] = "Never"
    with pytest.raises(kubernetes_validate.ValidationError):
        validate(job)


@pytest.mark.slow
def test_rehearsal(scene, s3):
    cube = xr.DataArray(scene[0], dims=("y", "x", "band"), name="cube")
    cube.to_zarr("s3://my-bucket/scene.zarr", storage_options=s3, zarr_format=2)
    resources = {r["metadata"]["name"]: r for r in rendered(".") if r["kind"] != "Service"}
    sources = {
        "dlss-dask-settings": resources["dlss-dask-settings"]["data"],
        "dlss-dask-storage": {
            "AWS_ACCESS_KEY_ID": s3["key"],
            "AWS_SECRET_ACCESS_KEY": s3["secret"],
            "AWS_ENDPOINT_URL": s3["endpoint_url"],
            "AWS_EC2_METADATA_DISABLED": "true",
        },
    }
    ports = {"8786": free_port(), "8787": free_port()}
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        root.chmod(0o755)
        subprocess.run(
            [DEPLOY / "make-certificates.sh", root / "tls"], check=True, capture_output=True
        )
        shutil.copytree(kernels.as_in_the_image(), root / "kernels")

        names = {
            "scheduler": "scheduler",
            "worker-a": "workers",
            "worker-b": "workers",
            "job": "segment",
        }
        *cluster, job = (
            Pod(
                name,
                resources[f"dlss-dask-{kind}"]["spec"]["template"]["spec"],
                root,
                sources,
                ports,
            )
            for name, kind in names.items()
        )
        processes = [pod.start() for pod in cluster]
        for process in processes:
            stack.callback(end, process)
        for pod, process in zip(cluster, processes, strict=True):
            assert pod.probes_answer(), pod.log
            assert process.uids().effective != 0
        stack.callback(end, running := job.start())
        assert running.wait(HANG_SECONDS) == 0, job.log
        worked = cluster[1].log + cluster[2].log
        assert "data loaded from" in worked
        assert re.findall("data saved to.*", worked) == []

        address = job.env["DASK_SCHEDULER_ADDRESS"]
        anonymous = ssl.create_default_context(cafile=root / "tls" / "ca.crt")
        anonymous.check_hostname = False
        with (
            pytest.raises(
                (ssl.SSLError, ConnectionResetError), match=r"CERTIFICATE_REQUIRED|reset|EOF"
            ),
            anonymous.wrap_socket(
                socket.create_connection(("127.0.0.1", int(ports["8786"]))),
                suppress_ragged_eofs=False,
            ) as stream,
        ):
            stream.recv(1)

        files = {
            f"tls_{name}": str(root / "tls" / file)
            for name, file in [
                ("ca_file", "ca.crt"),
                ("client_cert", "tls.crt"),
                ("client_key", "tls.key"),
            ]
        }
        with Client(address, security=Security(**files), set_as_default=False) as client:

            def states():
                return {w["name"]: w["status"] for w in client.scheduler_info()["workers"].values()}

            def work(started, release):
                started.touch()
                while not release.exists():
                    time.sleep(0.05)

            started, release = cluster[1].home / "started", cluster[1].home / "release"
            busy = client.submit(work, started, release, workers=["worker-a"])
            wait_until(started.exists)
            hook = cluster[1].start(cluster[1].container["lifecycle"]["preStop"]["exec"]["command"])
            stack.callback(end, hook)
            wait_until(lambda: states()["worker-a"] != "running" or hook.poll() is not None)
            assert hook.poll() is None, cluster[1].log
            release.touch()
            assert hook.wait(HANG_SECONDS) == 0 and busy.result() is None, cluster[1].log
            assert states() == {"worker-a": "closing_gracefully", "worker-b": "running"}

    result, local = (
        xr.open_zarr("s3://my-bucket/map.zarr", storage_options=s3),
        dlss_dask.segment(cube, "local"),
    )
    assert result.labels.equals(local.labels) and result.tile_labels.equals(local.tile_labels)


def test_the_existing_cluster_example(scene, client, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", client.scheduler.address, "cube.npy", "a"])
    runpy.run_path(ROOT / "examples" / "existing_cluster.py")
    assert "class_pixels" in capsys.readouterr().out


def test_the_kube_cluster_examples_spec_is_valid():
    from examples import kube_cluster

    validate(kube_cluster.cluster_spec("dlss-dask"))


@pytest.mark.slow
def test_the_kube_cluster_example(scene, monkeypatch, capsys):
    from dask_kubernetes.operator.controller import controller

    from examples import kube_cluster

    def stand_in(custom_cluster_spec):
        """Starts the pods that the operator's own code makes of the spec."""
        name, labels = (custom_cluster_spec["metadata"][key] for key in ("name", "labels"))
        scheduler, worker = (custom_cluster_spec["spec"][kind] for kind in ("scheduler", "worker"))
        deployments = [
            controller.build_scheduler_deployment_spec(name, scheduler["spec"], {}, labels),
            controller.build_worker_deployment_spec(
                name, "ns", name, "a", worker["spec"], {}, labels
            ),
        ]
        # Processes here share one network, so each is told where to listen.
        places = [["--port=8786", "--dashboard-address=127.0.0.1:8787"], ["--host=127.0.0.1"]]
        for deployment, place in zip(deployments, places, strict=True):
            template = deployment["spec"]["template"]
            assert template["metadata"]["labels"]["app.kubernetes.io/name"] == "dlss-dask"
            template["spec"]["containers"][0]["args"] += place
            pod = Pod(deployment["metadata"]["name"], template["spec"], root, sources, ports)
            stack.callback(end, pod.start())
            assert pod.answers(pod.container["ports"][-1]["name"], "/health"), pod.log
            if deployment is deployments[0]:
                assert pod.probes_answer(), pod.log
                assert pod.answers("http-dashboard", "/api/v1/adaptive_target"), pod.log
        client = functools.partial(Client, f"tcp://127.0.0.1:{ports['8786']}", set_as_default=False)
        return nullcontext(SimpleNamespace(get_client=client))

    monkeypatch.setattr(kube_cluster, "KubeCluster", stand_in)
    sources = {"dlss-dask-storage": {"AWS_EC2_METADATA_DISABLED": "true"}}
    ports = {"8786": free_port(), "8787": free_port()}
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        shutil.copytree(kernels.as_in_the_image(), root / "kernels")
        kube_cluster.main("dlss-dask", "cube.npy", "b")
    assert "class_pixels" in capsys.readouterr().out


def test_a_job_waits_for_a_late_scheduler_as_long_as_for_workers():
    (settings,) = (r["data"] for r in rendered("operator/job") if r["kind"] == "ConfigMap")
    patience = settings["DASK_DLSS_DASK__SCHEDULER_TIMEOUT"]
    assert patience == settings["DASK_DLSS_DASK__WORKER_TIMEOUT"]
