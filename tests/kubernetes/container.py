"""A pod's container without an image: this Python and this checkout, in namespaces of its own."""

import base64
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from tests import kernels
from tests.kubernetes.control_plane import NAMESPACE, NODE_IP, run
from tests.scenes import ROOT

_IMAGE_ENVIRONMENT = {
    "PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin",
    "PYTHONPATH": str(ROOT),
    "HOME": "/tmp",
    "PYTHONUNBUFFERED": "1",
    "NUMBA_CACHE_DIR": "/tmp/kernels",
    "COMPILED_KERNELS": "/opt/kernels",
    "NUMBA_DEBUG_CACHE": "1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
_SYSTEM = ["/usr", "/bin", "/lib", "/lib64", "/etc/ld.so.cache", "/etc/ssl", "/sys"]


class Container:
    """Has its own address, host name and process ids, its volumes, and a read-only root."""

    def __init__(self, plane, pod, number):
        self._plane, self.pod, self.name = plane, pod, pod["metadata"]["name"]
        (self.spec,) = pod["spec"]["containers"]
        self.role = self.spec["args"][1]  # scheduler, worker or segment
        self.ip = f"10.244.{1 + number // 250}.{1 + number % 250}"
        self._folder = plane.folder / "pods" / f"{number}-{self.name}"
        self._folder.mkdir(parents=True)
        self.log = self._folder / "log"
        self.log.touch()
        self.environment = self._environment()
        self._mounts = self._volume_mounts()
        self._network = self._connect(f"pod{number}")

    def start(self):
        args = map(self._expand, self.spec["args"])
        self.process = self.execute("/bin/sh", ROOT / "deploy" / "entrypoint.sh", *args)

    def execute(self, *command):
        security = self.pod["spec"]["securityContext"] | self.spec["securityContext"]
        words = [*self.in_network, "bwrap", "--unshare-pid", "--as-pid-1", "--unshare-uts"]
        words += ["--hostname", self.name, "--proc", "/proc", "--dev", "/dev"]
        words += ["--perms", "1777", "--tmpfs", "/dev/shm", *self._mounts]
        image = {path: path for path in [*_SYSTEM, sys.base_prefix, sys.prefix, ROOT]}
        image |= {"/etc/hosts": self._plane.hosts, "/opt/kernels": kernels.as_in_the_image()}
        for target, source in image.items():
            words += [*_parents(target), "--ro-bind-try", source, target]
        words += ["--remount-ro", "/", "--chdir", "/tmp", "setpriv", "--clear-groups"]
        words += [f"--reuid={security['runAsUser']}", f"--regid={security['runAsGroup']}"]
        words += ["env", "-i", *(f"{key}={value}" for key, value in self.environment.items())]
        with self.log.open("a") as log:
            return psutil.Popen([*map(str, words), *command], stdout=log, stderr=log)

    @property
    def in_network(self):
        return ["nsenter", f"--net={self.network_namespace}"]

    @property
    def network_namespace(self):
        return f"/proc/{self._network.pid}/ns/net"

    def signal(self, number, process=None):
        """Signal the first process inside, as a container runtime does."""
        with suppress(psutil.NoSuchProcess):
            for first in (process or self.process).children():
                first.send_signal(number)

    def close(self):
        self._network.communicate()

    def _connect(self, link):
        """Returns the process that holds the pod's network."""
        script = f"""
            ip link add eth0 type veth peer name {link} netns $PPID
            ip link set lo up; ip link set eth0 up; ip address add {self.ip} dev eth0
            ip route add {NODE_IP} dev eth0; ip route add default via {NODE_IP}
            echo; exec cat"""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = subprocess.Popen(["unshare", "--net", "sh", "-ec", script], **pipes)
        assert holder.stdout.readline(), "the pod's network could not be made"
        run("ip", "link", "set", link, "up")
        run("ip", "route", "add", self.ip, "dev", link)
        return holder

    def _data(self, kind, name):
        answer = self._plane.api.get(f"/api/v1/namespaces/{NAMESPACE}/{kind}/{name}")
        data = answer.raise_for_status().json()["data"]
        if kind == "secrets":
            return {key: base64.b64decode(value).decode() for key, value in data.items()}
        return data

    def _environment(self):
        environment = dict(_IMAGE_ENVIRONMENT)
        for source in self.spec.get("envFrom", []):
            ((kind, reference),) = source.items()
            kind = {"configMapRef": "configmaps", "secretRef": "secrets"}[kind]
            environment |= self._data(kind, reference["name"])
        fields = {"status.podIP": self.ip, "metadata.name": self.name}
        for entry in self.spec.get("env", []):
            environment[entry["name"]] = (
                entry.get("value") or fields[entry["valueFrom"]["fieldRef"]["fieldPath"]]
            )
        return environment

    def _expand(self, word):
        return re.sub(
            r"\$\$|\$\((\w+)\)", lambda m: self.environment.get(m[1], m[0]) if m[1] else "$", word
        )

    def _files(self, volume):
        if "secret" in volume:
            return self._data("secrets", volume["secret"]["secretName"])
        if "projected" in volume:  # the service account's
            account = self.pod["spec"]["serviceAccountName"]
            path = f"/api/v1/namespaces/{NAMESPACE}/serviceaccounts/{account}/token"
            answer = self._plane.api.post(path, json={"spec": {}}).raise_for_status().json()
            files = {"token": answer["status"]["token"], "namespace": NAMESPACE}
            return files | self._data("configmaps", "kube-root-ca.crt")
        assert "emptyDir" in volume, volume
        return {}

    def _volume_mounts(self):
        volumes = {volume["name"]: volume for volume in self.pod["spec"]["volumes"]}
        words = []
        for mount in self.spec["volumeMounts"]:
            (folder := self._folder / mount["name"]).mkdir()
            folder.chmod(0o777)
            for name, text in self._files(volumes[mount["name"]]).items():
                (folder / name).write_text(text)
            bind = "--ro-bind" if mount.get("readOnly") else "--bind"
            words += [*_parents(mount["mountPath"]), bind, folder, mount["mountPath"]]
        return words


def _parents(path):
    """bubblewrap would make them private to root."""
    return [word for parent in reversed(Path(path).parents[:-1]) for word in ("--dir", parent)]
