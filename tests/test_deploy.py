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
from urllib.request import ProxyHandler, build_opener

import jsonschema
import kubernetes_validate
import psutil
import pytest
import xarray as xr
import yaml
from distributed import Client, Security

import dlss_dask
from tests import kernels
from tests.scenes import ROOT
from tests.waiting import HANG_SECONDS, wait_until

DEPLOY = ROOT / "deploy"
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


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def answers(url):
    for _ in range(5 * HANG_SECONDS):
        try:
            return build_opener(ProxyHandler({})).open(url, timeout=30).status == 200
        except OSError:
            time.sleep(0.2)
    return False


class Pod:
    """A container of the manifests as a process, with what the kubelet and the image supply."""

    def __init__(self, name, spec, root, sources, ports):
        (self.container,) = spec["containers"]
        self.ports, self.home = ports | {"8788": free_port()}, root / name
        self.places = {"/etc/dask-tls": str(root / "tls"), "dlss-dask-scheduler": "127.0.0.1"}
        self.home.mkdir()
        self.home.chmod(0o777)
        self.env = {
            "PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin",
            "HOME": str(self.home),
            "TMPDIR": str(self.home),
            "COMPILED_KERNELS": str(root / "kernels"),
            "NUMBA_CACHE_DIR": str(self.home / "kernels"),
            "PYTHONUNBUFFERED": "1",
            "NUMBA_DEBUG_CACHE": "1",
        }
        for source in self.container["envFrom"]:
            self.env |= sources[next(iter(source.values()))["name"]]
        fields = {"status.podIP": "127.0.0.1", "metadata.name": name}
        for entry in self.container["env"]:
            self.env[entry["name"]] = (
                entry.get("value") or fields[entry["valueFrom"]["fieldRef"]["fieldPath"]]
            )
        self.env = {key: self.local(value) for key, value in self.env.items()}
        self.as_user = []
        if os.geteuid() == 0:
            # The interpreter may lie under root's home, so the user may read anywhere.
            user = spec["securityContext"]["runAsUser"]
            self.as_user = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"]
            self.as_user += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]

    def local(self, text):
        text = re.sub(r"(?<=[:=])878[678]\b", lambda match: self.ports[match[0]], text)
        return re.sub("|".join(self.places), lambda match: self.places[match[0]], text)

    def start(self, words=None):
        args = (
            re.sub(r"\$\((\w+)\)", lambda m: self.env[m[1]], self.local(a))
            for a in self.container["args"]
        )
        command = words or ["/bin/sh", DEPLOY / "entrypoint.sh", *args]
        with (self.home / "log").open("a") as log:
            return psutil.Popen(
                [*self.as_user, *command], cwd=self.home, env=self.env, stdout=log, stderr=log
            )

    def probes_answer(self):
        named = {port["name"]: str(port["containerPort"]) for port in self.container["ports"]}
        probes = [self.container[kind]["httpGet"] for kind in ("readinessProbe", "livenessProbe")]
        return all(
            answers(f"http://127.0.0.1:{self.ports[named[p['port']]]}{p['path']}") for p in probes
        )

    @property
    def log(self):
        return (self.home / "log").read_text()


def end(process):
    if process.poll() is None:
        for one in [*process.children(recursive=True), process]:
            one.kill()
    process.wait()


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


def test_the_cluster_examples(scene, client, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", client.scheduler.address, "cube.npy", "a"])
    runpy.run_path(ROOT / "examples" / "existing_cluster.py")

    def stand_in(custom_cluster_spec):
        """No Kubernetes runs here: the spec is validated, and the work goes to local workers."""
        validate(custom_cluster_spec)
        return nullcontext(SimpleNamespace(get_client=lambda: nullcontext(client)))

    from examples import kube_cluster

    monkeypatch.setattr(kube_cluster, "KubeCluster", stand_in)
    kube_cluster.main("dlss-dask", "cube.npy", "b")
    assert capsys.readouterr().out.count("class_pixels") == 2
