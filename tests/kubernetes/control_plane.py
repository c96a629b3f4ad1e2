"""etcd, the API server, the controller manager, the scheduler and the Dask operator."""

import json
import os
import secrets
import ssl
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import httpx
import yaml

from tests.waiting import wait_until

NODE_IP = "10.244.0.1"
NAMESPACE = "maps"
CHART = Path(find_spec("dask_kubernetes").origin).with_name("operator") / "deployment" / "helm"


def run(*words, **options):
    """A command's output. It must succeed."""
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{words}\n{done.stdout}{done.stderr}"
    return done.stdout


def kubectl(words, **options):
    return run("kubectl", *words.split(), **options)


def is_isolated():
    """Whether this process is in a new network namespace, where no other cluster is in reach."""
    return not run("ip", "-oneline", "link", "show", "up")


class ControlPlane:
    """Its files and logs are in `folder`. `api` is an administrator's HTTP client."""

    def __init__(self, folder):
        self.folder, self.hosts = folder, folder / "hosts"
        self.certificate, self.key = (folder / f"apiserver.{kind}" for kind in ("crt", "key"))
        self._tokens = {user: secrets.token_hex() for user in ("admin", "operator")}
        self._stack, self._processes = ExitStack(), {}

    @contextmanager
    def running(self):
        with self._stack:
            run("ip", "link", "set", "lo", "up")
            run("ip", "address", "add", NODE_IP, "dev", "lo")
            Path("/proc/sys/net/ipv4/ip_forward").write_text("1")  # this namespace's alone
            os.environ["KUBECONFIG"] = str(self._kubeconfig("admin"))
            os.environ["KUBECACHEDIR"] = str(self.folder / "cache")
            self._start_api_server()
            self._start_controllers()
            self._start_operator()
            kubectl(f"create namespace {NAMESPACE}")
            kubectl(f"label namespace {NAMESPACE} pod-security.kubernetes.io/enforce=restricted")
            self._wait(f"/api/v1/namespaces/{NAMESPACE}/serviceaccounts/default")
            yield self

    def items(self, kind, group="api/v1", **query):
        answer = self.api.get(f"/{group}/namespaces/{NAMESPACE}/{kind}", params=query)
        return answer.raise_for_status().json()["items"]

    def _start(self, name, *words):
        with (self.folder / f"{name}.log").open("w") as log:
            process = subprocess.Popen(map(str, words), stdout=log, stderr=log, cwd=self.folder)
        self._processes[name] = process
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)

    def _wait(self, path):
        def answers():
            for name, process in self._processes.items():
                assert process.poll() is None, (self.folder / f"{name}.log").read_text()
            with suppress(httpx.TransportError):
                return self.api.get(path).is_success

        wait_until(answers)

    def _kubeconfig(self, user):
        cluster = {"server": f"https://{NODE_IP}", "certificate-authority": str(self.certificate)}
        context = {"cluster": "test", "user": user, "namespace": NAMESPACE}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": user, "user": {"token": self._tokens[user]}}],
            "contexts": [{"name": "test", "context": context}],
            "current-context": "test",
        }
        (path := self.folder / f"{user}.kubeconfig").write_text(json.dumps(config))
        return path

    def _start_api_server(self):
        run(
            *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"),
            *("-addext", f"subjectAltName=IP:{NODE_IP},DNS:kubernetes.default.svc"),
            *("-keyout", self.key, "-out", self.certificate),
        )
        (self.folder / "tokens").write_text(
            "{admin},admin,1,system:masters\n{operator},operator,2\n".format(**self._tokens)
        )
        self._start("etcd", "etcd", "--data-dir=etcd")
        self._start(
            "api-server",
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            f"--bind-address={NODE_IP}",
            f"--advertise-address={NODE_IP}",
            "--secure-port=443",
            f"--tls-cert-file={self.certificate}",
            f"--tls-private-key-file={self.key}",
            "--token-auth-file=tokens",
            "--authorization-mode=RBAC",
            "--disable-admission-plugins=TaintNodesByCondition",
            "--endpoint-reconciler-type=none",
            "--kubelet-preferred-address-types=InternalIP",
            "--service-cluster-ip-range=10.96.0.0/24",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={self.key}",
            f"--service-account-signing-key-file={self.key}",
        )
        self.api = httpx.Client(
            base_url=f"https://{NODE_IP}",
            headers={"Authorization": f"Bearer {self._tokens['admin']}"},
            verify=ssl.create_default_context(cafile=self.certificate),
            timeout=60,
        )
        self._stack.callback(self.api.close)
        self._wait("/readyz")

    def _start_controllers(self):
        (chart,) = CHART.glob("*/crds")
        run("kubectl", "create", "--filename", chart)  # first, or garbage collection starts late
        kubectl("wait --for=condition=Established crd --all --timeout=300s")
        shared = [f"--kubeconfig={os.environ['KUBECONFIG']}", "--secure-port=0"]
        shared += ["--leader-elect=false"]
        self._start("scheduler", "kube-scheduler", *shared)
        self._start(
            "controller-manager",
            "kube-controller-manager",
            *shared,
            "--controllers=*,-nodelifecycle",
            f"--root-ca-file={self.certificate}",
        )

    def _start_operator(self):
        """With the rights that its Helm chart gives it, and the pods' view of Service names."""
        (template,) = CHART.glob("*/templates/clusterrole.yaml")
        lines = template.read_text().partition("\n---")[0].partition("{{- end")[0].splitlines()
        role = yaml.safe_load("\n".join(line for line in lines if "{{" not in line))
        kubectl("create -f -", input=json.dumps(role | {"metadata": {"name": "operator"}}))
        kubectl("create clusterrolebinding operator --clusterrole=operator --user=operator")
        self.hosts.touch()
        self._start(
            "operator",
            *("bwrap", "--die-with-parent", "--dev-bind", "/", "/"),
            *("--ro-bind", self.hosts, "/etc/hosts"),
            *("--setenv", "KUBECONFIG", self._kubeconfig("operator")),
            *(sys.executable, "-m", "kopf", "run", "--all-namespaces"),
            *("-m", "dask_kubernetes.operator.controller"),
        )
