"""Segment a scene on a Dask cluster that is already running, and follow the job.

    python examples/existing_cluster.py tls://scheduler:8786 s3://b/scene.zarr s3://b/map.zarr

The workers need the same version of dlss-dask, and access to both locations. For a cluster on
Kubernetes, see docs/kubernetes.md#from-python.
"""

import sys
import time

from distributed import Client

import dlss_dask

scheduler, scene, store = sys.argv[1:]
with Client(scheduler) as client:
    job = dlss_dask.submit(scene, store, client=client)
    while not job.done():
        print(job.progress())
        time.sleep(1)
    print(job.result()["class_pixels"].to_series())
