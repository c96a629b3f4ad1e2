"""What the scheduler does, in its pod, to make up for the dask-kubernetes operator.

deploy/operator/parts/service-account.yaml grants the requests that are made here.
"""

import json
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from distributed.http.utils import RequestHandler
from tornado.httpclient import AsyncHTTPClient, HTTPClientError
from tornado.ioloop import PeriodicCallback

_NAME = "dlss-dask"
"""Of the DaskCluster and the DaskJob in deploy/operator."""
_API_SERVER = "https://kubernetes.default.svc"
_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_WATCH_SECONDS = 5

_log = logging.getLogger("distributed.scheduler")


async def _request(group: str, path: str, patch: dict[str, Any] | None = None) -> Any:
    """Read or patch a resource in the pod's namespace. None if it does not exist."""
    namespace, token = ((_ACCOUNT / name).read_text().strip() for name in ("namespace", "token"))
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/merge-patch+json"}
    try:
        response = await AsyncHTTPClient().fetch(
            f"{_API_SERVER}/{group}/namespaces/{namespace}/{path}",
            method="PATCH" if patch else "GET",
            body=json.dumps(patch) if patch else None,
            headers=headers,
            ca_certs=str(_ACCOUNT / "ca.crt"),
        )
    except HTTPClientError as error:
        if error.code == 404:
            return None
        raise
    return json.loads(response.body)


def _cheapest_first(names: Iterable[str], workers: Iterable[Any]) -> list[str]:
    """Workers that have not joined, then idle ones, then busy ones."""
    costs = {worker.name: (1 + bool(worker.processing), worker.nbytes) for worker in workers}
    return sorted(names, key=lambda name: costs.get(name, (0, 0)))


class _StepDown(RequestHandler):
    """Names the `n` workers whose Deployments the operator is to delete.

    Dask's own route knows only the workers that have joined, and drops them with their running
    tasks. This one leaves retiring to each pod's preStop hook. If it fails, the operator chooses
    by name.
    """

    async def post(self) -> None:
        count = json.loads(self.request.body)["n"]
        query = f"deployments?labelSelector=dask.org/workergroup-name%3D{_NAME}-default"
        found = (item["metadata"] for item in (await _request("apis/apps/v1", query))["items"])
        names = [one["name"] for one in found if "deletionTimestamp" not in one]
        chosen = _cheapest_first(names, self.server.workers.values())[:count]
        self.write({name: {"name": name} for name in chosen})


routes: list[tuple[str, type, dict[str, Any]]] = [("/api/v1/retire_workers", _StepDown, {})]


async def _replace_lost_runner() -> None:
    """The operator overlooks a DaskJob's runner that is deleted, as it is when a node is drained.

    Whenever a job's status becomes JobCreated, it makes those of the job's parts that are missing.
    """
    group, path = "apis/kubernetes.dask.org/v1", f"daskjobs/{_NAME}/status"
    try:
        job = await _request(group, path)
        if (
            job
            and "deletionTimestamp" not in job["metadata"]
            and job.get("status", {}).get("jobStatus") in ("ClusterCreated", "Running")
            and not await _request("api/v1", f"pods/{_NAME}-runner")
        ):
            _log.warning("The job's runner is gone. Asking the operator for another.")
            unchanged = {"resourceVersion": job["metadata"]["resourceVersion"]}
            restart = {"metadata": unchanged, "status": {"jobStatus": "JobCreated"}}
            await _request(group, path, restart)
    except (OSError, HTTPClientError) as error:
        _log.warning("Cannot check on the job's runner: %s", error)


def dask_setup(scheduler: Any) -> None:
    """Dask calls this as the scheduler starts, and then starts its periodic callbacks."""
    watch = PeriodicCallback(_replace_lost_runner, 1000 * _WATCH_SECONDS)
    scheduler.periodic_callbacks["dlss-dask-runner"] = watch
