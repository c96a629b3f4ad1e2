"""What runs fetch from and send to remote storage: python benchmarks/traffic.py [PART ...]

requests  counts those of three commands on aber_s2, with an S3 server on loopback
delay     times the same with 30 ms on each request, and with none
bytes     counts the bytes, with a folder that stands in for an object store
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
import uuid
from collections import Counter
from pathlib import Path

import fsspec
import numpy as np
import rasterio
import zarr
from common import load, print_table
from fsspec.implementations.local import LocalFileSystem
from scale import BILLION, write_scene

import dlss_dask
from dlss_dask.inputs.opening import open_input
from dlss_dask.segmenting.sizing import lay_out
from dlss_dask.storage import caching
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Layout

sys.path.append(str(Path(__file__).parents[1]))
from tests.s3_server import KINDS, Server

DELAY, TURNS = 0.03, 3
counts = Counter()


def served_scene(folder):
    """A server with aber_s2 as a tiled GeoTIFF. 40 of its labelled pixels go into `folder`."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    (cube, truth), server = load("aber_s2"), Server()
    place = {"crs": "EPSG:32630", "transform": rasterio.Affine(10, 0, 4e5, 0, -10, 58e5)}
    profile = {"dtype": cube.dtype, "tiled": True, "compress": "deflate", **place}
    height, width, bands = cube.shape
    with rasterio.open(folder / "a.tif", "w", "GTiff", width, height, bands, **profile) as file:
        file.write(cube.transpose(2, 0, 1))
    scene = Location.of("s3://bucket/a.tif", server.options)
    scene.fs.makedirs("bucket", exist_ok=True)  # servers in one process share their buckets
    scene.upload(folder / "a.tif")
    points = np.random.default_rng(0).choice(np.argwhere(truth > 0), 40, replace=False)
    rows = (f"{row},{col},{truth[row, col]}\n" for row, col in points)
    (folder / "points.csv").write_text("row,col,label\n" + "".join(rows))
    return server


def run_commands(server, folder):
    """Each command's name, requests by kind and seconds, on a new store."""
    store = f"s3://bucket/{(name := uuid.uuid4().hex)}"
    for command, *words in (
        ["segment", "s3://bucket/a.tif", store, "--classes=4", "--no-tile-labels", "--workers=2"],
        ["ask", store, folder / f"{name}.csv", "--count=8"],
        ["teach", store, folder / "points.csv"],
    ):
        words += ["--storage-options", json.dumps(server.options)]
        server.requests.clear()
        started = time.perf_counter()
        ran = subprocess.run(
            [sys.executable, "-m", "dlss_dask", command, *words], capture_output=True
        )
        assert ran.returncode == 0, ran.stderr.decode()
        yield command, server.requests.copy(), time.perf_counter() - started


def print_requests(folder):
    found = run_commands(served_scene(folder), folder)
    rows = ([name, *(own[kind] for kind in KINDS), own.total()] for name, own, _ in found)
    print_table(["Command", *KINDS, "All"], rows)


def print_delay(folder):
    server, seconds = served_scene(folder), {}
    for server.delay in (0, DELAY) * TURNS:
        for name, _, taken in run_commands(server, folder):
            seconds.setdefault(name, []).append(taken)
    medians = {name: np.median(np.reshape(own, (-1, 2)), axis=0) for name, own in seconds.items()}
    medians["all three"] = sum(medians.values())
    print_table(
        ["Command", "Seconds with no delay", f"With {DELAY * 1000:g} ms", "Ratio"],
        ([name, quick, slow, slow / quick] for name, (quick, slow) in medians.items()),
    )


class Counted(LocalFileSystem):
    protocol = "counted"

    def __init__(self, **_):
        super().__init__(auto_mkdir=True)

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("counted://"))

    def cat_file(self, path, start=None, end=None, **_):
        content = super().cat_file(path, start, end)
        counts.update({"store" if "/out/" in path else "input": len(content), "requests": 1})
        return content

    def pipe_file(self, path, value, **_):
        counts.update(sent=len(value), requests=1)
        super().pipe_file(path, value)


def whole_run(folder):
    pixels = write_scene(scene := folder / "million.zarr", 1024).size
    size = sum(file.stat().st_size for file in scene.rglob("*") if file.is_file())
    caching._KEPT_BYTES = 0  # as if the scene were so large that no cache helped
    result = dlss_dask.segment(f"counted://{scene}", f"counted://{folder}/out", classes=6)
    blocks = len(Layout.of(result.attrs["layout"]).blocks)
    print(
        f"`segment` on {pixels:,} pixels fetches {counts['input'] / size:.2f} times its input's "
        f"{size / pixels:.0f} bytes a pixel. From the store it fetches "
        f"{counts['store'] / pixels:.0f} bytes a pixel, and it sends "
        f"{counts['sent'] / pixels:.0f}. It reads or writes {counts['requests'] / blocks:.0f} "
        "files a block."
    )


def empty_envi(folder, interleave):
    """A sparse file, which takes no room."""
    (path := folder / f"{interleave}.img").touch()
    os.truncate(path, 2 * math.prod(BILLION))
    path.with_suffix(".hdr").write_text(
        "ENVI\nlines = {}\nsamples = {}\nbands = {}\n".format(*BILLION)
        + f"data type = 12\ninterleave = {interleave}\nbyte order = 0\n"
    )
    return path


def corner_zarr(folder):
    """Uncompressed, and with only the chunks that the first blocks touch."""
    path, chunks = folder / "billion.zarr", (256, 256, BILLION[2])
    array = zarr.create_array(path, shape=BILLION, chunks=chunks, dtype="u2", compressors=None)
    array[:1024, :2560] = 1
    return path


def first_blocks(name, path):
    cube = open_input(f"counted://{path}", {"guess": False})
    blocks = lay_out(cube, (64, 64)).blocks
    counts.clear()
    needed = sum(2 * cube.read(blocks[number]).size for number in range(4))
    shape = "{} × {}".format(*blocks.step)
    return name, len(blocks), shape, counts["input"] / needed, int(np.ceil(counts["requests"] / 4))


def print_bytes(folder):
    fsspec.register_implementation("counted", Counted)
    whole_run(folder)
    inputs = {f"ENVI {kind}": empty_envi(folder, kind) for kind in ("bip", "bil", "bsq")}
    inputs["zarr in chunks of 256 × 256"] = corner_zarr(folder)
    print_table(
        ["A billion pixels as", "Blocks", "Block", "Fetched over needed", "Requests a block"],
        (first_blocks(*item) for item in inputs.items()),
    )


if __name__ == "__main__":
    parts = {"requests": print_requests, "delay": print_delay, "bytes": print_bytes}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[part](Path(temporary))
