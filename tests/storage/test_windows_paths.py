"""Windows' paths and file locks, as far as its pure logic and stand-in errors show them."""

import errno
import ntpath
import os
import sqlite3
import time
from contextlib import closing
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from dlss_dask import RunError, open_cube
from dlss_dask.readers.images import gdal_files
from dlss_dask.storage import local_files, location
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import staging_folder
from tests import writers
from tests.storage.test_archives import packed


def windows_os(**more):
    return SimpleNamespace(**vars(os) | {"path": ntpath, "sep": "\\", "name": "nt"} | more)


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:///C:/My%20Data/a.tif", r"C:\My Data\a.tif"),
        ("file://localhost/C:/a.tif", r"C:\a.tif"),
        (r"file://C:\a.tif", r"C:\a.tif"),
        ("file://server/share/a.tif", r"\\server\share\a.tif"),
        ("file:////server/share/a.tif", r"\\server\share\a.tif"),
    ],
)
def test_file_urls(monkeypatch, url, path):
    paths = SimpleNamespace(**vars(ntpath) | {"lexists": lambda _: False})
    for module in (location, local_files):
        monkeypatch.setattr(module, "os", windows_os(path=paths))
    assert Location.of(url).url == path


def test_a_file_url_is_decoded_unless_it_names_a_file_as_it_is(tmp_path):
    assert Location.of((tmp_path / "forêt 1.tif").as_uri()) == Location.of(tmp_path / "forêt 1.tif")
    (literal := tmp_path / "a%20b.tif").touch()
    assert Location.of(f"file://{literal}") == Location.of(literal)


def test_a_member_after_a_backslash(scene):
    packed("order.zip", [writers.geotiff("b.tif", scene[0])])
    assert open_cube(r"order.zip\order 1\b.tif").shape == scene[0].shape


@pytest.mark.parametrize(
    "name", [r'NETCDF:"C:\d\a.nc":b', r"NETCDF:C:\d\a.nc:b", 'HDF5:"a.nc"://b']
)
def test_the_file_of_a_subdataset(monkeypatch, name):
    def stat(path):
        if path != r"C:\d\a.nc":
            raise OSError(errno.EINVAL if ":" in path[2:] else errno.ENOENT, "no such name")

    monkeypatch.setattr(gdal_files, "os", windows_os(stat=stat))
    vrt = ElementTree.fromstring(f'<SourceFilename relativeToVRT="1">{name}</SourceFilename>')
    assert list(gdal_files._sources(vrt, r"C:\d")) == [(r"C:\d\a.nc", name)]


def test_sqlite_is_given_no_host(tmp_path):
    """It refuses one as an "invalid uri authority"."""
    assert (
        local_files.sqlite_uri(PureWindowsPath(r"\\server\share\a.gpkg"))
        == "file:////server/share/a.gpkg"
    )
    assert local_files.sqlite_uri(PureWindowsPath(r"C:\a b.gpkg")) == "file:///C:/a%20b.gpkg"
    with closing(
        sqlite3.connect(local_files.sqlite_uri(file := tmp_path / "é #1?%20.gpkg"), uri=True)
    ):
        assert file.exists()


def write(target):
    target.write(b"new")


def upload(target):
    with staging_folder(target) as folder:
        (folder / "made").write_bytes(b"new")
        target.upload(folder / "made")


@pytest.mark.parametrize("put", [write, upload])
def test_replacing_a_file_that_a_reader_has_open(tmp_path, monkeypatch, put):
    (file := tmp_path / "map.tif").write_bytes(b"old")
    refusals, replace = 1000, os.replace

    def locked(source, target):
        nonlocal refusals
        if (refusals := refusals - 1) >= 0:
            error = PermissionError(errno.EACCES, "Access is denied")
            error.winerror = 5
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    monkeypatch.setattr(os, "rename", locked)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    with pytest.raises(RunError, match=r"map\.tif.* another program"):
        put(Location.of(file))
    assert file.read_bytes() == b"old" and list(tmp_path.iterdir()) == [file]
    refusals = 3
    put(Location.of(file))
    assert file.read_bytes() == b"new"


def test_exports_are_staged_in_an_ordinary_folder(tmp_path):
    """On Windows a file takes its folder's access list, and keeps it when it is moved."""
    (plain := Path(tmp_path, "plain")).mkdir()
    with staging_folder(Location.of(tmp_path / "map.tif")) as folder:
        assert folder.stat().st_mode == plain.stat().st_mode
    assert not folder.exists()
