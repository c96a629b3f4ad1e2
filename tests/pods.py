"""Kubernetes pods as processes on loopback."""

import os
import re
import socket
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psutil

from tests.scenes import ROOT
from tests.waiting import wait_until

DEPLOY = ROOT / "deploy"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


class Pod:
    """A container of the manifests as a process, with what the kubelet and the image supply."""

    def __init__(self, name, spec, root, sources, ports):
        (self.container,) = spec["containers"]
        self.ports, self.home = ports | {"8788": free_port()}, root / name
        self.tls = root / "tls"
        self.home.mkdir()
        self.home.chmod(0o777)
        self.env = {
            "PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin",
            "PYTHONPATH": str(ROOT),
            "HOME": str(self.home),
            "TMPDIR": str(self.home),
            "COMPILED_KERNELS": str(root / "kernels"),
            "NUMBA_CACHE_DIR": str(self.home / "kernels"),
            "PYTHONUNBUFFERED": "1",
            "NUMBA_DEBUG_CACHE": "1",
        }
        for source in self.container.get("envFrom", []):
            self.env |= sources[next(iter(source.values()))["name"]]
        fields = {"status.podIP": "127.0.0.1", "metadata.name": name}
        for entry in self.container["env"]:
            self.env[entry["name"]] = (
                entry.get("value") or fields[entry["valueFrom"]["fieldRef"]["fieldPath"]]
            )
        self.env = {key: self.local(value) for key, value in self.env.items()}
        self.as_user = []
        if os.geteuid() == 0 and "securityContext" in spec:
            # The interpreter may lie under root's home, so the user may read anywhere.
            user = spec["securityContext"]["runAsUser"]
            self.as_user = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"]
            self.as_user += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]

    def local(self, text):
        text = re.sub(r"^878[678]$", r"0.0.0.0:\g<0>", text)  # a bare port means every interface
        text = re.sub(r"(?<=[:=])878[678]\b", lambda match: self.ports[match[0]], text)
        text = re.sub(r"dlss-dask[\w-]*-scheduler[\w.]*(?=:)|0\.0\.0\.0", "127.0.0.1", text)
        return text.replace("/etc/dask-tls", str(self.tls))

    def start(self, words=None):
        args = (
            re.sub(r"\$\((\w+)\)", lambda m: self.env[m[1]], self.local(a))
            for a in self.container["args"]
        )
        command = words or ["/bin/sh", DEPLOY / "entrypoint.sh", *args]
        with (self.home / "log").open("a") as log:
            process = psutil.Popen(
                [*self.as_user, *command], cwd=self.home, env=self.env, stdout=log, stderr=log
            )
        if not words:
            self.process = process
        return process

    def answers(self, port_name, path):
        """Whether the path is served, once the pod listens or has ended."""
        (port,) = (p["containerPort"] for p in self.container["ports"] if p["name"] == port_name)
        url, statuses = f"http://127.0.0.1:{self.ports[str(port)]}{path}", []

        def settled():
            try:
                statuses.append(build_opener(ProxyHandler({})).open(url, timeout=30).status)
            except OSError as error:
                statuses.append(getattr(error, "code", None))
            return statuses[-1] in (200, 404) or self.process.poll() is not None

        wait_until(settled)
        return statuses[-1] == 200

    def probes_answer(self):
        probes = [self.container[kind]["httpGet"] for kind in ("readinessProbe", "livenessProbe")]
        return all(self.answers(probe["port"], probe["path"]) for probe in probes)

    @property
    def log(self):
        return (self.home / "log").read_text()


def end(process):
    if process.poll() is None:
        for one in [*process.children(recursive=True), process]:
            one.kill()
    process.wait()
