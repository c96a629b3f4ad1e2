"""A stand-in for a node: runs the pods that are bound to it, reports them, and forwards ports."""

import asyncio
import ctypes
import itertools
import signal
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import httpx
from aiohttp import web

from tests.kubernetes.container import Container
from tests.kubernetes.control_plane import NAMESPACE, NODE_IP

_TICK_SECONDS = 0.5
_KUBELET_PORT = 10250
_ROOM = {"cpu": "3500m", "memory": "16Gi", "pods": "20"}
"""A scheduler, two workers and a job fit. A third worker stays Pending."""


class Node:
    """`containers` holds every one that it has started."""

    def __init__(self, plane):
        self._plane, self._api = plane, plane.api
        self.containers = []
        self._pods, self._lives, self._numbers = {}, {}, itertools.count()
        self._stopped = threading.Event()

    @contextmanager
    def running(self):
        status = {
            "capacity": _ROOM,
            "conditions": [{"type": "Ready", "status": "True"}],
            "addresses": [{"type": "InternalIP", "address": NODE_IP}],
            "daemonEndpoints": {"kubeletEndpoint": {"Port": _KUBELET_PORT}},
        }
        node = {"metadata": {"name": "node"}, "status": status}
        self._api.post("/api/v1/nodes", json=node).raise_for_status()
        with ThreadPoolExecutor(64) as self._pool:
            self._duties = [
                self._pool.submit(self._watch),
                self._pool.submit(asyncio.run, self._serve()),
            ]
            try:
                yield self
            finally:
                self._stopped.set()

    def check(self):
        """Raise whatever has gone wrong in the node's threads."""
        for duty in [*self._duties, *self._lives.values()]:
            if duty.done():
                duty.result()

    def _watch(self):
        while not self._stopped.wait(_TICK_SECONDS):
            self._resolve_services()
            pods = self._plane.items("pods", fieldSelector="spec.nodeName=node")
            self._pods = {pod["metadata"]["uid"]: pod for pod in pods}
            for uid in self._pods.keys() - self._lives.keys():
                self._lives[uid] = self._pool.submit(self._live, self._pods[uid])

    def _resolve_services(self):
        """A Service's name leads to its ready pod, or else to an address that refuses."""
        lines = ["127.0.0.1 localhost", f"{NODE_IP} kubernetes.default.svc"]
        for part in self._plane.items("endpointslices", "apis/discovery.k8s.io/v1"):
            name = part["metadata"]["labels"]["kubernetes.io/service-name"]
            ready = [e["addresses"][0] for e in part["endpoints"] or [] if e["conditions"]["ready"]]
            full = f"{name}.{NAMESPACE}"
            lines += [f"{[*ready, NODE_IP][0]} {name} {full} {full}.svc.cluster.local"]
        with self._plane.hosts.open("r+") as hosts:  # in place, as it is mounted
            hosts.write("\n".join(lines).ljust(2047) + "\n")

    def _current(self, pod):
        return None if self._stopped.is_set() else self._pods.get(pod["metadata"]["uid"])

    def _is_wanted(self, pod):
        return (now := self._current(pod)) and "deletionTimestamp" not in now["metadata"]

    def _live(self, pod):
        container = None
        while not container and self._is_wanted(pod):
            with suppress(httpx.HTTPStatusError):  # a Secret or ConfigMap is not there yet
                container = Container(self._plane, pod, next(self._numbers))
            time.sleep(_TICK_SECONDS)
        if container:
            self._run(container)
            container.close()
        while self._is_wanted(pod):
            time.sleep(_TICK_SECONDS)
        options = {"gracePeriodSeconds": 0, "preconditions": {"uid": pod["metadata"]["uid"]}}
        self._api.request("DELETE", _path(pod), json=options)

    def _run(self, container):
        pod = container.pod
        container.start()
        self.containers.append(container)
        self._report(container, ready=(ready := False))
        while self._is_wanted(pod):
            if container.process.poll() is not None:
                if pod["spec"]["restartPolicy"] == "Never":
                    break
                container.start()
                self._report(container, ready=(ready := False))
            if not ready and (ready := _probes_pass(container)):
                self._report(container, ready=True)
            time.sleep(_TICK_SECONDS)
        self._terminate(container)
        self._report(container, ready=False, exit_code=container.process.wait())

    def _terminate(self, container):
        """preStop, SIGTERM, and SIGKILL at the end of the grace period."""
        pod, began = container.pod, time.monotonic()

        def wait(process):
            while process.poll() is None and (now := self._current(pod)):
                if time.monotonic() - began > now["metadata"]["deletionGracePeriodSeconds"]:
                    break
                time.sleep(0.1)
            container.signal(signal.SIGKILL, process)
            process.wait()

        if container.process.poll() is None:
            if hook := container.spec.get("lifecycle", {}).get("preStop"):
                wait(container.execute(*hook["exec"]["command"]))
            container.signal(signal.SIGTERM)
            wait(container.process)

    def _report(self, container, ready, exit_code=None):
        phase = {None: "Running", 0: "Succeeded"}.get(exit_code, "Failed")
        state = {"running": {}, "terminated": None}
        if exit_code is not None:
            state = {"running": None, "terminated": {"exitCode": exit_code}}
        own = {key: container.spec[key] for key in ("name", "image")}
        status = {
            "phase": phase,
            "podIP": container.ip,
            "podIPs": [{"ip": container.ip}],
            "conditions": [{"type": t, "status": str(ready)} for t in ("Ready", "ContainersReady")],
            "containerStatuses": [own | {"ready": ready, "state": state}],
        }
        answer = self._api.patch(
            f"{_path(container.pod)}/status",
            json={"metadata": {"uid": container.pod["metadata"]["uid"]}, "status": status},
            headers={"Content-Type": "application/strategic-merge-patch+json"},
        )
        assert answer.is_success or answer.status_code == 404 or "uid" in answer.text, answer.text

    async def _serve(self):
        """The kubelet's port, to which the API server passes requests for logs and forwards."""
        application = web.Application()
        application.router.add_get("/containerLogs/{namespace}/{pod}/{container}", self._logs)
        application.router.add_get("/portForward/{namespace}/{pod}", self._forward)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self._plane.certificate, self._plane.key)
        await (runner := web.AppRunner(application, shutdown_timeout=1)).setup()
        await web.TCPSite(runner, NODE_IP, _KUBELET_PORT, ssl_context=tls).start()
        await asyncio.to_thread(self._stopped.wait)
        await runner.cleanup()

    def _named(self, request):
        return [one for one in self.containers if one.name == request.match_info["pod"]][-1]

    async def _logs(self, request):
        return web.Response(text=self._named(request).log.read_text())

    async def _forward(self, request):
        """Like a container runtime, it connects to 127.0.0.1 inside the pod."""
        port = int(request.query["port"])
        await (client := web.WebSocketResponse()).prepare(request)
        for channel in (b"\0", b"\1"):
            await client.send_bytes(channel + port.to_bytes(2, "little"))
        with ThreadPoolExecutor(1) as visitor:
            connection = visitor.submit(_connect_inside, self._named(request), port).result()
        reader, writer = await asyncio.open_connection(sock=connection)

        async def answer():
            with suppress(ConnectionError):
                while data := await reader.read(2**15):
                    await client.send_bytes(b"\0" + data)
            await client.close()

        answering = asyncio.create_task(answer())
        async for message in client:
            writer.write(message.data[1:])
        answering.cancel()
        writer.close()
        return client


def _path(pod):
    return f"/api/v1/namespaces/{NAMESPACE}/pods/{pod['metadata']['name']}"


def _connect_inside(container, port):
    """Leaves the calling thread in the pod's network."""
    with open(container.network_namespace) as namespace:
        assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    return socket.create_connection(("127.0.0.1", port))


def _probes_pass(container):
    ports = {port["name"]: port["containerPort"] for port in container.spec.get("ports", [])}
    probes = [value["httpGet"] for key, value in container.spec.items() if key.endswith("Probe")]
    urls = [f"http://{container.ip}:{ports[probe['port']]}{probe['path']}" for probe in probes]
    with suppress(httpx.TransportError):
        return all(httpx.get(url, verify=False).is_success for url in urls)  # plain HTTP
    return False
