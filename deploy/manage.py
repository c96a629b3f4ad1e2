"""Installs, uses, upgrades and removes dlss-dask in kubectl's current namespace.

It needs kubectl and openssl, and writes nothing to the checkout. See docs/kubernetes.md.
"""

import argparse
import base64
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DEPLOY = Path(__file__).resolve().parent
OVERLAYS = ("cluster", "operator/cluster", "operator/job")
RECORD = "dlss-dask-installed"
"""The ConfigMap that remembers the overlay and the image."""
TLS, STORAGE = "dlss-dask-tls", "dlss-dask-storage"
JOB, DASK_JOB = "job/dlss-dask-segment", "daskjob/dlss-dask"
OPERATOR_RIGHTS = (
    *(f"{kind}/dlss-dask-scheduler" for kind in ("rolebinding", "role", "serviceaccount")),
    "networkpolicy/dlss-dask-operator",
)


def call(*words, text=None, advice=""):
    """A program's output. Its failure ends this one, with its message."""
    try:
        done = subprocess.run(words, input=text, capture_output=True, text=True)
    except FileNotFoundError:
        sys.exit(f"error: {words[0]} is needed, and is not installed.")
    if done.returncode:
        sys.exit(f"{done.stderr}{advice}".strip() or f"error: {words[0]} failed.")
    return done.stdout


def get(resource):
    return json.loads(call("kubectl", "get", resource, "--ignore-not-found", "-o=json") or "null")


def delete(*resources):
    """Returns once their pods are gone too."""
    call("kubectl", "delete", "--ignore-not-found", "--cascade=foreground", *resources)


def apply(manifests):
    print(call("kubectl", "apply", "--filename=-", text=manifests), end="")


def generate(*words):
    return call("kubectl", "create", *words, "--dry-run=client", "-o=json")


def installed():
    if not (record := get(f"configmap/{RECORD}")):
        sys.exit("error: dlss-dask is not installed in this namespace. Run `install` first.")
    return record["data"]["overlay"], record["data"]["image"]


def render(overlay, image, args=None):
    """An overlay with this image. Its job gets these `args`, or else is left out."""
    patches = []
    for kind, pod in (("Job", "/spec/template/spec"), ("DaskJob", "/spec/job/spec")):
        path, value = f"{pod}/containers/0/args", args
        if not args:
            path, value = "/metadata/annotations", {"config.kubernetes.io/local-config": "true"}
        patch = json.dumps([{"op": "add", "path": path, "value": value}], ensure_ascii=False)
        patches.append({"target": {"kind": kind}, "patch": patch})
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copytree(DEPLOY, Path(folder, "deploy")))
        common = copy / "pod" / "kustomization.yaml"
        settings = common.read_text(encoding="utf-8").partition("\nimages:")[0]
        images = json.dumps([{"name": "dlss-dask", "newName": image}])
        common.write_text(f"{settings}\nimages: {images}\n", encoding="utf-8")
        top = json.dumps(
            {"resources": [f"deploy/{overlay}"], "patches": patches}, ensure_ascii=False
        )
        Path(folder, "kustomization.yaml").write_text(top, encoding="utf-8")
        return call("kubectl", "kustomize", folder)


def check(manifests):
    """Have the API server judge what makes pods, before anything is stopped for it.

    Under other names, as the resources in place may not take the change.
    """
    if found := [one for one in manifests.split("\n---\n") if "containers:" in one]:
        renamed = "\n---\n".join(found).replace("\n  name: ", "\n  name: checked-")
        call("kubectl", "create", "--dry-run=server", "--filename=-", text=renamed)


def render_job(overlay, image, args):
    return render(overlay if overlay == "operator/job" else "job", image, args)


def unfinished_job(overlay):
    """The arguments of the job that has yet to end, if there is one."""
    if overlay == "operator/job":
        job = get(DASK_JOB)
        if job and job.get("status", {}).get("jobStatus") not in ("Successful", "Failed"):
            return job["spec"]["job"]["spec"]["containers"][0]["args"]
    elif job := get(JOB):
        states = {c["type"] for c in job["status"].get("conditions", []) if c["status"] == "True"}
        if not states & {"Complete", "Failed"}:
            return job["spec"]["template"]["spec"]["containers"][0]["args"]
    return None


def stop(overlay):
    """Delete all that has pods. Neither a Job nor the operator takes a changed pod spec."""
    delete(JOB)
    if overlay != "cluster":
        delete(DASK_JOB)
        delete("daskautoscaler/dlss-dask", "daskcluster/dlss-dask")
        # A cluster that the operator has just deleted leaves these for a while.
        delete("daskworkergroups,deployments,pods", "--selector=dask.org/cluster-name=dlss-dask")
    delete("deployment/dlss-dask-workers")
    delete("deployment/dlss-dask-scheduler", "service/dlss-dask-scheduler")


def current_overlay():
    """`kubectl apply -k` leaves no record, so then it is told from what is there."""
    if get(f"configmap/{RECORD}"):
        return installed()[0]
    if not get("networkpolicy/dlss-dask-operator"):
        return "cluster"
    return "operator/job" if get(DASK_JOB) else "operator/cluster"


def install(overlay, image, storage=None):
    """Start a cluster, in place of any earlier one. An unfinished job is started again."""
    if not re.fullmatch(r"\w[\w./:@-]*", image):
        sys.exit(f"error: {image!r} is no image. Give it as REGISTRY/NAME:TAG.")
    if overlay != "cluster":
        call("kubectl", "get", "daskclusters", advice=f"{overlay} needs the Dask operator.")
    if not storage and not get(f"secret/{STORAGE}"):
        sys.exit("error: Give --storage, a file with the AWS_ variables for your object storage.")
    before = current_overlay()
    args = unfinished_job(before)
    cluster, job = render(overlay, image), args and render_job(overlay, image, args)
    for manifests in filter(None, (cluster, job)):
        check(manifests)
    if storage:
        store_secret(STORAGE, f"--from-env-file={storage}")
    with tempfile.TemporaryDirectory() as folder:
        call("sh", DEPLOY / "make-certificates.sh", folder)
        if args:
            print("Stopping the job, to start it again:", shlex.join(args), flush=True)
        stop(before)
        store_secret(TLS, f"--from-file={folder}")
    if overlay == "cluster" != before:
        delete(*OPERATOR_RIGHTS)
    values = (f"--from-literal=overlay={overlay}", f"--from-literal=image={image}")
    apply(generate("configmap", RECORD, *values))
    apply(cluster)
    if job:
        apply(job)


def store_secret(name, source):
    """`kubectl apply` would keep dropped keys, and copy the values into an annotation."""
    secret = generate("secret", "generic", name, source)
    call("kubectl", "replace", "--force", "--filename=-", text=secret)


def upgrade(image=None, storage=None):
    """Replace every pod, with the manifests as they are now and new certificates."""
    overlay, last_image = installed()
    install(overlay, image or last_image, storage)


def run(scene, store, options):
    """Start `dlss-dask segment SCENE STORE OPTIONS` as a job."""
    for url in (scene, store):
        if "://" not in url or url.startswith("file:"):
            sys.exit(f"error: The pods cannot see {url}. Give a URL, such as s3://bucket/name.")
    overlay, image = installed()
    job = DASK_JOB if overlay == "operator/job" else JOB
    if args := unfinished_job(overlay):
        sys.exit(
            f"error: A job has yet to end: {shlex.join(args)}\n"
            f"Wait for it, or stop it with: kubectl delete {job}"
        )
    literal = [word.replace("$", "$$") for word in (scene, store, *options)]  # else $(A) expands
    args = ["dlss-dask", "segment", *literal, "--scheduler=$(DASK_SCHEDULER_ADDRESS)"]
    manifests = render_job(overlay, image, args)
    check(manifests)
    if job == DASK_JOB:
        stop(overlay)
    else:
        delete(job)
    apply(manifests)
    print("Follow it with: kubectl logs --follow", JOB if job == JOB else "dlss-dask-runner")


def certificates(folder):
    """Save the cluster's certificates in a folder, and print the settings of a Dask client."""
    if not (secret := get(f"secret/{TLS}")):
        sys.exit("error: This namespace has no certificates. Run `install` first.")
    os.umask(0o077)
    (folder := Path(folder).resolve()).mkdir(parents=True, exist_ok=True)
    files = {"CA_FILE": "ca.crt", "CLIENT__CERT": "tls.crt", "CLIENT__KEY": "tls.key"}
    for setting, name in files.items():
        (folder / name).unlink(missing_ok=True)
        (folder / name).write_bytes(base64.b64decode(secret["data"][name]))
        print(f"export DASK_DISTRIBUTED__COMM__TLS__{setting}={shlex.quote(str(folder / name))}")


def remove():
    """Delete the job, the cluster, its settings and its Secrets. The stores stay."""
    overlay = current_overlay()
    stop(overlay)
    if overlay != "cluster":
        delete("daskcluster/dlss-dask-python")  # if examples/kube_cluster.py was killed
        delete(*OPERATOR_RIGHTS)
    delete("networkpolicy/dlss-dask")
    delete("secret", TLS, STORAGE)
    delete("configmap", "dlss-dask-settings", RECORD)
    print("Removed dlss-dask from this namespace.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands, parsers = parser.add_subparsers(required=True, metavar="COMMAND"), {}
    for command in (install, run, upgrade, certificates, remove):
        about = command.__doc__
        parsers[command] = commands.add_parser(command.__name__, help=about, description=about)
        parsers[command].set_defaults(command=command)
    parsers[install].add_argument("overlay", choices=OVERLAYS)
    for command in (install, upgrade):
        parsers[command].add_argument("--image", required=command is install, help="with its tag")
        parsers[command].add_argument("--storage", help="a file of AWS_ variables, as NAME=value")
    parsers[run].add_argument("scene")
    parsers[run].add_argument("store")
    parsers[run].add_argument("options", nargs=argparse.REMAINDER, help="as for dlss-dask segment")
    parsers[certificates].add_argument("folder")
    arguments = vars(parser.parse_args())
    arguments.pop("command")(**arguments)


if __name__ == "__main__":
    main()
