"""What a run fetches from and sends to remote storage: python benchmarks/traffic.py

A folder stands in for an object store, so the requests are counted and not timed.
"""

import math
import os
import tempfile
from collections import Counter
from pathlib import Path

import fsspec
import numpy as np
import zarr
from common import print_table
from fsspec.implementations.local import LocalFileSystem
from scale import BILLION, write_scene

import dlss_dask
from dlss_dask.inputs.opening import open_input
from dlss_dask.segmenting.sizing import lay_out

counts = Counter()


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
        counts.update(sent=len(value))
        super().pipe_file(path, value)


def whole_run(folder):
    pixels = write_scene(scene := folder / "million.zarr", 1024).size
    size = sum(file.stat().st_size for file in scene.rglob("*") if file.is_file())
    dlss_dask.segment(f"counted://{scene}", f"counted://{folder}/out", classes=6)
    print(
        f"`segment` on {pixels:,} pixels fetches {counts['input'] / size:.2f} times its input's "
        f"{size / pixels:.0f} bytes a pixel. From the store it fetches "
        f"{counts['store'] / pixels:.0f} bytes a pixel, and it sends {counts['sent'] / pixels:.0f}."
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


if __name__ == "__main__":
    fsspec.register_implementation("counted", Counted)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        whole_run(folder)
        inputs = {f"ENVI {kind}": empty_envi(folder, kind) for kind in ("bip", "bil", "bsq")}
        inputs["zarr in chunks of 256 × 256"] = corner_zarr(folder)
        print_table(
            ["A billion pixels as", "Blocks", "Block", "Fetched over needed", "Requests a block"],
            (first_blocks(*item) for item in inputs.items()),
        )
