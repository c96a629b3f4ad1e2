"""The manifests: rendered and validated. tests/kubernetes runs them."""

import copy
import functools
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

import dlss_dask
from tests.scenes import ROOT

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
    rights = {"ServiceAccount", "Role", "RoleBinding"}
    own = {
        ".": {"Deployment", "Service", "Job"},
        "operator/cluster": {"DaskCluster", "DaskAutoscaler"} | rights,
        "operator/job": {"DaskJob"} | rights,
    }
    assert kinds == {"NetworkPolicy"} | own[overlay]
    assert not re.search("LoadBalancer|NodePort|hostPort", json.dumps(resources))
    pods = list(find(resources, "containers"))
    assert len(pods) == (2 if overlay == "operator/cluster" else 3)
    for pod in pods:
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["image"].endswith(f":{dlss_dask.__version__}")
        has_token = overlay != "." and container["args"][1] == "scheduler"
        assert pod["automountServiceAccountToken"] == has_token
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


def test_the_existing_cluster_example(scene, client, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", client.scheduler.address, "cube.npy", "a"])
    runpy.run_path(ROOT / "examples" / "existing_cluster.py")
    assert "class_pixels" in capsys.readouterr().out


def test_the_kube_cluster_examples_spec_is_valid():
    from examples import kube_cluster

    validate(kube_cluster.cluster_spec("dlss-dask"))


def test_a_job_waits_for_a_late_scheduler_as_long_as_for_workers():
    (settings,) = (r["data"] for r in rendered("operator/job") if r["kind"] == "ConfigMap")
    patience = settings["DASK_DLSS_DASK__SCHEDULER_TIMEOUT"]
    assert patience == settings["DASK_DLSS_DASK__WORKER_TIMEOUT"]


@pytest.mark.parametrize("secret", ["tls/tls.key", "tls/ca.crt", "storage.env", "deploy/a/ca.key"])
def test_git_ignores_the_secrets(secret, tmp_path):
    shutil.copy(ROOT / ".gitignore", tmp_path)
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    assert subprocess.run(["git", "check-ignore", "--quiet", secret], cwd=tmp_path).returncode == 0
