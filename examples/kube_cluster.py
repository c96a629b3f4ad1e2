"""Start a cluster through the dask-kubernetes operator, segment a scene, and remove the cluster.

    python examples/kube_cluster.py IMAGE s3://b/scene.zarr s3://b/map.zarr

It needs the dask-kubernetes package, and the Secret and NetworkPolicies that
`deploy/manage.py install operator/job` makes. KubeCluster reaches the scheduler through a port
forward and without TLS, so those policies are all that protects it; on a shared cluster use
deploy/operator instead. Run it from outside the cluster, with storage credentials of its own.
"""

import sys

import dask
from dask_kubernetes.operator import KubeCluster, make_cluster_spec

import dlss_dask


def restrict(pod):
    """Without this, a namespace that enforces the `restricted` standard admits no pod."""
    pod["automountServiceAccountToken"] = False
    pod["securityContext"] = {
        "runAsNonRoot": True,
        "runAsUser": 10001,
        "runAsGroup": 10001,
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    pod["volumes"] = [{"name": "tmp", "emptyDir": {"sizeLimit": "2Gi"}}]
    (container,) = pod["containers"]
    container["volumeMounts"] = [{"name": "tmp", "mountPath": "/tmp"}]
    container["securityContext"] = {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }


def cluster_spec(image, workers=4):
    size = {"cpu": "1", "memory": "2Gi"}
    spec = make_cluster_spec(
        name="dlss-dask-python",
        image=image,
        n_workers=workers,
        env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        resources={"requests": size, "limits": size},
        worker_command=["dask", "worker", "--nthreads=1", "--memory-limit=2GiB"],
    )
    spec["metadata"]["labels"] = {"app.kubernetes.io/name": "dlss-dask"}
    scheduler = spec["spec"]["scheduler"]["spec"]["containers"][0]
    scheduler["args"][:1] = ["dask", "scheduler"]  # distributed no longer has `dask-scheduler`
    # The policies leave the operator only the HTTP API to scale with, and that is off by default.
    routes = '["distributed.http.health", "distributed.http.scheduler.api"]'
    scheduler["env"].append({"name": "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES", "value": routes})
    worker = spec["spec"]["worker"]["spec"]["containers"][0]
    worker["envFrom"] = [{"secretRef": {"name": "dlss-dask-storage"}}]
    for role in ("scheduler", "worker"):
        restrict(spec["spec"][role]["spec"])
    return spec


def main(image, scene, store):
    spec = cluster_spec(image)
    with (
        dask.config.set({"dlss-dask.worker-timeout": 900}),  # a new node can take minutes to start
        KubeCluster(custom_cluster_spec=spec, port_forward_cluster_ip=True) as cluster,
        cluster.get_client() as client,
    ):
        result = dlss_dask.segment(scene, store, client=client, progress=True)
    print(result["class_pixels"].to_series())


if __name__ == "__main__":
    main(*sys.argv[1:])
