"""The object storage that the pods share. It can hold a job in the middle of a task."""

import threading
from contextlib import contextmanager

import numpy as np
import s3fs
import xarray as xr
from werkzeug.serving import make_server

import dlss_dask
from tests.kubernetes.control_plane import NODE_IP
from tests.scenes import fields
from tests.waiting import HANG_SECONDS, wait_until

SCENES = {"scene": 0, "other": 1}


class Bucket:
    """Serves the tests' S3 server at the node's address. It holds `SCENES`, each with its seed."""

    def __init__(self, server, node, folder):
        self._server, self._node, self._expected = server, node, {}
        self._open, self._held = threading.Event(), []
        self._open.set()
        self.http = make_server(NODE_IP, 0, self, threaded=True)
        threading.Thread(target=self.http.serve_forever, daemon=True).start()
        self.environment = {
            "AWS_ACCESS_KEY_ID": server.options["key"],
            "AWS_SECRET_ACCESS_KEY": server.options["secret"],
            "AWS_ENDPOINT_URL": f"http://{NODE_IP}:{self.http.port}",
        }
        for name, seed in SCENES.items():
            cube = xr.DataArray(fields(seed=seed)[0], dims=("y", "x", "band"), name="cube")
            url = f"s3://my-bucket/{name}.zarr"
            cube.to_zarr(url, storage_options=server.options, zarr_format=2)
            self._expected[name] = dlss_dask.segment(cube, folder / name).load()

    def has_map(self, store, scene="scene"):
        """Whether the store is what a run on this machine makes of the scene."""
        options = self._server.options | {"use_listings_cache": False}
        found = xr.open_zarr(f"s3://my-bucket/{store}", storage_options=options, chunks=None)
        expected = self._expected[scene]
        maps = ("labels", "tile_labels")
        return all(np.array_equal(found[name].values, expected[name].values) for name in maps)

    def remove_maps(self):
        files = s3fs.S3FileSystem(**self._server.options, use_listings_cache=False)
        for name in files.ls("my-bucket"):
            if name not in [f"my-bucket/{scene}.zarr" for scene in SCENES]:
                files.rm(name, recursive=True)

    @contextmanager
    def holding(self):
        """Workers' writes wait. Yields a function that waits for one, and returns its container."""

        def writer():
            wait_until(lambda: self._node.check() or self._held)
            return self._held[0]

        self._held.clear()
        self._open.clear()
        try:
            yield writer
        finally:
            self._open.set()

    def __call__(self, environ, start_response):
        for container in self._node.containers:
            from_worker = container.ip == environ["REMOTE_ADDR"] and container.role == "worker"
            if from_worker and environ["REQUEST_METHOD"] == "PUT" and not self._open.is_set():
                self._held.append(container)
                self._open.wait(HANG_SECONDS)
        return self._server(environ, start_response)
