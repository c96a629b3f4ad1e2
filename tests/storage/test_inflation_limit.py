"""An archive of next to nothing but zeros is refused before it is inflated."""

import gzip
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from dlss_dask import InputError, info, open_cube
from dlss_dask.storage import archives
from tests import writers


@pytest.fixture(autouse=True)
def low_limit(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(archives, "_ALWAYS_INFLATED", 2**20, raising=False)


def packed(name, cube):
    files = [writers.envi("a.img", cube), "a.hdr"]
    if name.endswith(".zip"):
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in files:
                archive.write(file)
    elif name.endswith(".tar.gz"):
        with tarfile.open(name, "w:gz") as archive:
            for file in files:
                archive.add(file)
    else:
        Path(name).write_bytes(gzip.compress(Path("a.img").read_bytes()))
    Path("a.img").unlink()
    return name


@pytest.mark.parametrize("name", ["a.img.gz", "zeros.gz", "b.tar.gz", "b.zip"])
def test_zeros_are_refused(name):
    with pytest.raises(InputError, match=r"over 200 times .* Unpack"):
        info(packed(name, np.zeros((512, 512, 8), np.uint16)))


@pytest.mark.parametrize("name", ["a.img.gz", "b.tar.gz", "b.zip"])
def test_a_scene_that_is_mostly_fill_is_read(name):
    cube = np.zeros((512, 512, 8), np.uint16)
    cube[400:, :100] = np.random.default_rng(0).integers(1, 4000, (112, 100, 8))
    np.testing.assert_array_equal(open_cube(packed(name, cube))[400:, :100], cube[400:, :100])
