"""Start a cluster through the dask-kubernetes operator, segment a scene, and remove the cluster.

    python examples/kube_cluster.py IMAGE s3://b/scene.zarr s3://b/map.zarr

It needs the dask-kubernetes package, the Secret dlss-dask-storage and the NetworkPolicies in
deploy/. KubeCluster reaches the scheduler through a port forward and without TLS, so those
policies are all that protects it; on a shared cluster use deploy/operator instead.
"""

import sys

from dask_kubernetes.operator import KubeCluster, make_cluster_spec

import dlss_dask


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
    worker = spec["spec"]["worker"]["spec"]["containers"][0]
    worker["envFrom"] = [{"secretRef": {"name": "dlss-dask-storage"}}]
    return spec


def main(image, scene, store):
    with (
        KubeCluster(custom_cluster_spec=cluster_spec(image)) as cluster,
        cluster.get_client() as client,
    ):
        result = dlss_dask.segment(scene, store, client=client, progress=True)
    print(result["class_pixels"].to_series())


if __name__ == "__main__":
    main(*sys.argv[1:])
