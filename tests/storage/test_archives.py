"""ZIP, tar and gzip, read in place."""

import gzip
import random
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from dlss_dask import InputError, SceneDLSS, machine, open_cube, segment
from dlss_dask.storage import archives
from dlss_dask.storage.archives import open_gzip
from dlss_dask.storage.location import Location
from tests import writers
from tests.scenes import shared

FORMATS = {
    "envi": lambda cube: [writers.envi("a.img", cube), "a.hdr"],
    "tiff": lambda cube: [writers.geotiff("a.tif", cube)],
    "erdas": lambda cube: [writers.geotiff("a.img", cube, driver="HFA")],
    "hdf5": lambda cube: [writers.hdf5("a.h5", {"cube": cube})],
}


def packed(name, files, method=zipfile.ZIP_DEFLATED):
    if name.endswith(".zip"):
        with zipfile.ZipFile(name, "w", method) as archive:
            for file in files:
                archive.write(file, f"order 1/{file}")
            archive.writestr("__MACOSX/order 1/._a.tif", "litter")
    else:
        with tarfile.open(name, "w:gz" if name.endswith("gz") else "w") as archive:
            for file in files:
                archive.add(file, f"./{file}")
    for file in files:
        Path(file).unlink()
    return name


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz"])
@pytest.mark.parametrize("form", FORMATS)
def test_a_scene_in_an_archive(scene, s3, form, name):
    packed(name, FORMATS[form](scene[0]))
    Location.of(url := f"s3://my-bucket/{form}/{name}", s3).write(Path(name).read_bytes())
    for source in (name, url):
        cube = open_cube(source, storage_options=s3)
        np.testing.assert_array_equal(cube[7:30, 11:], scene[0][7:30, 11:])
        assert ("x" in cube.coords) == (form in ("tiff", "erdas"))


def test_a_gzip_file_and_a_named_member(scene):
    cube = scene[0]
    for name in ("cube.npy", writers.geotiff("b.tif", cube)):
        Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
        np.testing.assert_array_equal(open_cube(f"{name}.gz"), cube)
    packed("two.zip", [writers.geotiff("a.tif", cube[:9]), "b.tif"], zipfile.ZIP_STORED)
    np.testing.assert_array_equal(open_cube("two.zip/order 1/b.tif"), cube)
    with pytest.raises(InputError, match="does not exist"):
        open_cube("two.zip/c.tif")


def test_workers_read_an_archive_and_a_change_in_it_is_noticed(scene, client):
    result = segment(packed("a.zip", FORMATS["envi"](scene[0])), "out", classes=4, client=client)
    np.testing.assert_array_equal(result.labels, SceneDLSS(4).fit_predict(scene[0]))
    with pytest.raises(InputError, match="input has changed"):
        segment(packed("a.zip", FORMATS["envi"](scene[0] + 1)), "out", classes=4)


def test_the_shared_zip():
    folder = shared("products/envi_variants")
    cube = open_cube(folder / "envi.zip")
    assert cube.shape == (83, 86, 10)
    np.testing.assert_array_equal(cube, open_cube(folder / "tail.hdr"))


@pytest.mark.parametrize("seed", range(4))
def test_any_part_of_a_gzip_file(tmp_path, monkeypatch, seed):
    for name, value in (("_STEP", 97), ("_FIRST_SPACING", 500), ("_MAX_POINTS", 16)):
        monkeypatch.setattr(archives, name, value)
    draw = random.Random(seed)
    parts = [bytes(draw.choices(range(size), k=draw.randrange(40_000))) for size in (1, 9, 256)]
    (tmp_path / "a.gz").write_bytes(b"".join(map(gzip.compress, parts)) + bytes(seed))
    content, member = b"".join(parts), open_gzip(Location.of(tmp_path / "a.gz"))
    assert member.size() == len(content)
    for _ in range(20):
        start, length = draw.randrange(len(content)), draw.randrange(1, 30_000)
        assert member.read_ranges([start], length) == [content[start : start + length]]


def test_archives_that_cannot_be_read_give_the_real_cause(scene, monkeypatch):
    content = Path(packed("a.zip", FORMATS["envi"](scene[0]))).read_bytes()
    Path("cut.zip").write_bytes(content[:-99])
    Path("flipped.zip").write_bytes(content[:9000] + bytes([content[9000] ^ 1]) + content[9001:])
    Path("cut.gz").write_bytes(gzip.compress(Path("cube.npy").read_bytes())[:-999])
    packed("bzip.zip", FORMATS["envi"](scene[0]), zipfile.ZIP_BZIP2)
    for _ in range(5):
        Path("cube.npy").write_bytes(gzip.compress(Path("cube.npy").read_bytes()))
    for name, cause in [
        ("cut.zip", "truncated"), ("flipped.zip", "damaged"), ("cut.gz", "truncated"),
        ("bzip.zip", "another method"), ("cube.npy", "one inside the other"),
    ]:  # fmt: skip
        with pytest.raises(InputError, match=cause):
            open_cube(name).load()
    monkeypatch.setattr(machine, "memory_limit", lambda: 1000)
    with pytest.raises(InputError, match="loaded whole"):
        open_cube(packed("b.tar.gz", FORMATS["erdas"](scene[0])))


def test_a_swaths_positions_are_found_in_an_archive_of_any_name(scene):
    degrees = np.dstack(np.meshgrid(np.linspace(10, 11, 60), np.linspace(50, 51, 48)))
    with zipfile.ZipFile("download", "w") as archive:
        for name, values in (("a_img", scene[0]), ("a_loc", degrees)):
            archive.write(writers.envi(name, values))
            archive.write(f"{name}.hdr")
    np.testing.assert_array_equal(open_cube("download").longitude, degrees[..., 0])
