"""Someone with a checkout, who types the commands of docs/kubernetes.md."""

import os
import re
import shutil
import subprocess
import time

from tests.kubernetes.control_plane import kubectl
from tests.scenes import ROOT
from tests.waiting import HANG_SECONDS, wait_until

_PAGE = (ROOT / "docs" / "kubernetes.md").read_text(encoding="utf-8")
_COMMANDS = "".join(re.findall(r"```sh\n(.*?)```", _PAGE, re.DOTALL)).splitlines()
_GIVEN = {"configmap/kube-root-ca.crt", "serviceaccount/default"}
_KINDS = (
    "pods,replicasets,deployments,jobs,services,configmaps,secrets,networkpolicies,roles,"
    "rolebindings,serviceaccounts,daskjobs,daskclusters,daskworkergroups,daskautoscalers"
)


def documented(words):
    """The one command that has these words."""
    (command,) = (line for line in _COMMANDS if words in line)
    return command


class User:
    """`containers` are those that have started since this user came."""

    def __init__(self, folder, plane, node, storage):
        self._plane, self._node, self._earlier = plane, node, len(node.containers)
        self.home, self.checkout = folder, folder / "checkout"
        for name in ("deploy", "examples"):
            shutil.copytree(ROOT / name, self.checkout / name)
        lines = (f"{name}={value}\n" for name, value in storage.environment.items())
        (folder / "storage.env").write_text("".join(lines))
        self._environment = os.environ | storage.environment | {"HOME": str(folder)}

    def attempt(self, command):
        return subprocess.run(
            ["sh", "-ec", command],
            cwd=self.checkout,
            env=self._environment,
            capture_output=True,
            text=True,
            timeout=HANG_SECONDS,
        )

    def type(self, *commands):
        done = self.attempt("\n".join(commands))
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def install(self, overlay):
        self.type(documented("manage.py install").replace(" cluster ", f" {overlay} "))

    def run(self, scene="scene", store="map.zarr", options=""):
        command = documented("manage.py run").replace("scene.zarr", f"{scene}.zarr")
        self.type(f"{command.replace('map.zarr', store)} {options}")

    def wait(self, condition):
        """Asks seldom, since most conditions cost the API server a request."""
        wait_until(lambda: self._node.check() or condition() or time.sleep(0.5))

    def containers(self, role=None):
        return [one for one in self._node.containers[self._earlier :] if role in (None, one.role)]

    def outcome(self):
        """Waits for the Job or DaskJob to end, and returns whether it succeeded."""
        ends = {"Complete": True, "Successful": True, "Failed": False}

        def states():
            jobs = self._plane.items("jobs", "apis/batch/v1")
            found = [c["type"] for job in jobs for c in job["status"].get("conditions", [])]
            jobs = self._plane.items("daskjobs", "apis/kubernetes.dask.org/v1")
            found += [job.get("status", {}).get("jobStatus") for job in jobs]
            return [ends[state] for state in found if state in ends]

        self.wait(states)
        (succeeded,) = states()
        return succeeded

    def resources(self):
        return set(kubectl(f"get {_KINDS} -o=name").split()) - _GIVEN

    def files(self):
        return {path for path in self.checkout.rglob("*") if path.is_file()}
