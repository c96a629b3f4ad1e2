"""A changed input is never taken for the same, nor the same for a changed one."""

import hashlib
import os
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

from dlss_dask import open_cube, segment
from dlss_dask.errors import InputError
from dlss_dask.inputs.opening import open_input
from dlss_dask.readers import identity
from dlss_dask.readers.identity import fingerprint, legacy_fingerprint, reading_settings
from dlss_dask.storage.location import Location
from tests.scenes import fields

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:Consolidated metadata"
)
A = fields((24, 32), bands=4)[0]
B = A[::-1].copy()
DOT = A.copy()
DOT[9, 13, 1] += 1
DIMS = ("y", "x", "band")


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def large(monkeypatch):
    """Makes the test scenes count as large."""
    monkeypatch.setattr(identity, "_SMALL_LOCAL", 0)
    monkeypatch.setattr(identity, "_SAMPLE_BYTES", 512)
    monkeypatch.setattr(identity, "_PIECES", 4)


@pytest.fixture
def web(tmp_path):
    """Serves the folder without ETags. Its attributes script it."""

    class Handler(SimpleHTTPRequestHandler):
        dated, index, broken, sent = True, 404, False, 0

        def do_GET(self):
            path = Path(self.translate_path(self.path))
            if self.broken or not path.is_file():
                status = 503 if self.broken else self.index if path.is_dir() else 404
                return self.reply(status, b"index", {"ETag": '"1"', "Content-Type": "text/html"})
            body, span = path.read_bytes(), self.headers.get("Range")
            if span:
                start, end = map(int, span.removeprefix("bytes=").split("-"))
                body = body[start : end + 1]
            dates = {"Last-Modified": self.date_time_string(path.stat().st_mtime)}
            return self.reply(206 if span else 200, body, dates if self.dated else {})

        do_HEAD = do_GET

        def reply(self, status, body, headers):
            self.send_response(status)
            for item in {"Content-Length": len(body), **headers}.items():
                self.send_header(*item)
            self.end_headers()
            if self.command == "GET":
                Handler.sent += len(body)
                self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        Handler.url = f"http://127.0.0.1:{server.server_port}"
        yield Handler
        server.shutdown()


def mark(source, **options):
    return fingerprint(open_input(source() if callable(source) else source, options))


def names(source, **options):
    return {file.name for file in open_input(source, options).files}


def notices(write, source, changed=DOT, **options):
    """Whether the fingerprint holds until the values change."""
    write(A)
    before = mark(source, **options)
    assert mark(source, **options) == before
    write(changed)
    return mark(source, **options) != before


def tiff(values, path="a.tif", driver="GTiff"):
    with rasterio.open(path, "w", driver, 32, 24, 4, dtype=values.dtype) as file:
        file.write(values.transpose(2, 0, 1))


def vrt(path, source, shrink=1):
    size = f'xOff="0" yOff="0" xSize="{32 // shrink}" ySize="{24 // shrink}"'
    bands = "".join(
        f'<VRTRasterBand dataType="Int16" band="{band}"><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        f'<SourceBand>{band}</SourceBand><SrcRect xOff="0" yOff="0" xSize="32" ySize="24"/>'
        f"<DstRect {size}/></SimpleSource></VRTRasterBand>"
        for band in range(1, 5)
    )
    Path(path).write_text(f'<VRTDataset rasterXSize="32" rasterYSize="24">{bands}</VRTDataset>')


def notes(band):
    text = f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    Path("a.tif.aux.xml").write_text(text)


def overviews():
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("a.tif", "r+") as file:
        file.build_overviews([2])


def store(values, path="a.zarr", **how):
    data = xr.Dataset({"cube": (DIMS, values)})
    data.to_zarr(path, mode="w", encoding={"cube": {"chunks": (24, 16, 4)}}, **how)


def hdf5(values, path="a.h5"):
    with h5py.File(path, "w") as file:
        file["cube"] = values


def virtual(path, source):
    layout = h5py.VirtualLayout(A.shape, A.dtype)
    layout[:] = h5py.VirtualSource(source, "cube", A.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("cube", layout)


def test_the_sources_of_nested_vrts_count():
    Path("in").mkdir()
    vrt("outer.vrt", "in/inner.vrt")
    vrt("in/inner.vrt", "../a.tif")
    tiff(A)
    segment("outer.vrt", "out.zarr", classes=2)
    tiff(DOT)
    with pytest.raises(InputError, match="input has changed"):
        segment("outer.vrt", "out.zarr", classes=2)
    assert names("outer.vrt") == {"outer.vrt", "inner.vrt", "a.tif"}


def test_a_vrts_source_in_an_archive_counts():
    def write(values):
        tiff(values)
        shutil.make_archive("a", "zip", base_dir="a.tif")

    vrt("a.vrt", f"/vsizip/{Path.cwd()}/a.zip/a.tif")
    assert notices(write, "a.vrt")
    assert names("a.vrt") == {"a.vrt", "a.zip"}


@pytest.mark.parametrize("source", ["a.tif", "a.vrt"])
@pytest.mark.parametrize("kind", ["tfw", "tif.aux.xml", "tif.msk"])
def test_sidecars_count(source, kind):
    def write(number):
        if kind == "tfw":
            Path("a.tfw").write_text(f"30\n0\n0\n-30\n{number}\n0\n")
        elif kind == "tif.aux.xml":
            notes(f"<NoDataValue>{number}</NoDataValue>")
        else:
            with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open("a.tif", "r+") as file:
                file.write_mask(np.indices((24, 32))[0] > number)

    tiff(A)
    vrt("a.vrt", "a.tif")
    marks = [mark(source)]
    for number in (1, 2):
        write(number)
        marks.append(mark(source))
    assert len(set(marks)) == 3
    assert f"a.{kind}" in names(source)


def test_a_prj_counts():
    tiff(A, "a.bil", "EHdr")
    marks = set()
    for code in (32633, 32634):
        Path("a.prj").write_text(rasterio.CRS.from_epsg(code).to_wkt(version="WKT1_ESRI"))
        marks.add(mark("a.bil"))
    assert len(marks) == 2


def test_a_sidecar_on_s3_counts(s3):
    tiff(A)
    folder, marks = Location.of("s3://my-bucket/identity[1]", s3), set()
    (folder / "a.tif").write(Path("a.tif").read_bytes())
    for nodata in (1, 2):
        notes(f"<NoDataValue>{nodata}</NoDataValue>")
        (folder / "a.tif.aux.xml").write(Path("a.tif.aux.xml").read_bytes())
        marks.add(mark(f"{folder}/a.tif", storage_options=s3))
    assert len(marks) == 2


def test_statistics_and_overviews_count_only_where_they_are_read():
    tiff(A)
    vrt("a.vrt", "a.tif")
    vrt("half.vrt", "a.tif", 2)
    before = [mark(name) for name in ("a.tif", "a.vrt", "half.vrt")]
    notes('<Metadata><MDI key="STATISTICS_MEAN">3</MDI><MDI key="Kind">any</MDI></Metadata>')
    assert mark("half.vrt") == before[2]
    overviews()
    assert [mark("a.tif"), mark("a.vrt")] == before[:2]
    assert mark("half.vrt") != before[2]


def test_hdf5_virtual_datasets_count_through_links():
    Path("in").mkdir()
    virtual("in/outer.h5", "inner.h5")
    virtual("in/inner.h5", "link.h5")
    with h5py.File("in/link.h5", "w") as file:
        file["cube"] = h5py.ExternalLink("a.h5", "cube")
    assert notices(partial(hdf5, path="in/a.h5"), "in/outer.h5")
    assert names("in/outer.h5") == {"outer.h5", "inner.h5", "link.h5", "a.h5"}


def test_hdf5_external_storage_counts():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("cube", A.shape, A.dtype, external=[("a.bin", 0, A.nbytes)])
    assert notices(lambda values: values.tofile("a.bin"), "a.h5")
    assert names("a.h5") == {"a.h5", "a.bin"}


@pytest.mark.parametrize("dated", [True, False])
def test_a_url_without_an_etag_is_known_by_its_content(web, dated):
    web.dated = dated
    assert notices(partial(np.save, "a.npy"), f"{web.url}/a.npy")
    before = mark(f"{web.url}/a.npy")
    os.utime("a.npy", (1, 1))
    assert mark(f"{web.url}/a.npy") == before


def test_a_large_url_is_sampled_and_dated(web, large):
    web.dated = False
    assert notices(partial(np.save, "a.npy"), f"{web.url}/a.npy", B)
    cube, web.dated, web.sent = open_input(f"{web.url}/a.npy", {}), True, 0
    before = fingerprint(cube)
    assert web.sent <= 512
    os.utime("a.npy", (1, 1))
    assert fingerprint(cube) != before


@pytest.mark.parametrize("index", [200, 403, 404])
def test_zarr_over_http_counts(web, index):
    web.index = index
    assert notices(partial(zarr.save_array, "a.zarr", overwrite=True), f"{web.url}/a.zarr")


def test_a_failing_server_is_an_error(web):
    store(A)
    cube = open_input(f"{web.url}/a.zarr", {})
    web.broken = True
    for digest in (fingerprint, legacy_fingerprint):
        with pytest.raises(Exception, match="503"):
            digest(cube)


def test_xarray_on_s3_counts_even_between_samples(s3, request):
    url = "s3://my-bucket/identity.zarr"
    write = partial(store, path=url, storage_options=s3, zarr_format=2)
    source = partial(xr.open_zarr, url, storage_options=s3)
    assert notices(write, source)
    request.getfixturevalue("large")
    assert notices(write, source)


def test_from_zarr_is_refused_once_changed():
    store(A)
    segment(da.from_zarr("a.zarr", "cube"), "out.zarr", classes=2)
    store(DOT)
    with pytest.raises(InputError, match="input has changed"):
        segment(da.from_zarr("a.zarr", "cube"), "out.zarr", classes=2)


@pytest.mark.parametrize("size", ["small", "large"])
def test_dask_names_do_not_count(size, request):
    if size == "large":
        request.getfixturevalue("large")
    array = partial(da.from_array, chunks=8)
    assert mark(array(A, name="same")) != mark(array(DOT, name="same"))
    assert mark(array(A, name=False) + 1) == mark(array(A, name=False) + 1)


def test_an_edit_between_the_samples_of_a_dask_array_counts(large):
    def edited(value):
        array = da.from_zarr("a.zarr", "cube")
        array[9, 13] = value
        return array

    store(A)
    assert mark(edited(1)) == mark(edited(1)) != mark(edited(2))
    assert notices(store, lambda: da.from_zarr("a.zarr", "cube"))
    assert notices(tiff, lambda: open_cube("a.tif") * 2)


def test_what_a_mapped_function_closes_over_counts(large):
    def mapped(values):
        other = xr.DataArray(values)
        return da.from_array(A, 8).map_blocks(lambda block: block + 0 * other.size)

    assert mark(mapped(A)) == mark(mapped(A)) != mark(mapped(DOT))


def test_large_lazy_arrays_are_the_same_in_a_new_process(large):
    store(A)
    hdf5(A)
    xr.Dataset({"cube": (DIMS, A)}).to_netcdf("a.nc", engine="h5netcdf")
    script = """
import dask.array as da, h5py, xarray as xr
from dlss_dask.readers import identity
from dlss_dask.inputs.opening import open_input
identity._SMALL_LOCAL, identity._SAMPLE_BYTES, identity._PIECES = 0, 512, 4
with h5py.File("a.h5") as file, xr.open_dataset("a.nc") as data:
    plain = da.from_array(file["cube"], 8, lock=True).map_blocks(lambda block: block + 1)
    sources = [plain, data, xr.open_zarr("a.zarr") * 2, da.from_zarr("a.zarr", "cube")[1:]]
    marks = str([identity.fingerprint(open_input(source, {})) for source in sources])
"""
    exec(script, here := {})
    environment = os.environ | {"PYTHONPATH": str(Path(identity.__file__).parents[2])}
    command = [sys.executable, "-c", script + "print(marks)"]
    assert subprocess.check_output(command, text=True, env=environment).strip() == here["marks"]


def test_a_masked_arrays_mask_counts():
    zeros = np.where(A.mean() < A, A, 0)
    assert mark(np.ma.masked_equal(zeros, 0)) != mark(np.ma.MaskedArray(zeros)) == mark(zeros)


def test_a_mask_counts_by_its_values_and_its_files_are_listed():
    np.save("a.npy", A)
    xr.Dataset({"height": (DIMS[:2], A[..., 0])}).to_netcdf("m.nc", engine="h5netcdf")
    with xr.open_dataset("m.nc", chunks={}) as data:
        masks = [data.height.copy(data=data.height.data > n) for n in (A.min(), A[..., 0].mean())]
        one, other = (open_input("a.npy", {"mask": mask}) for mask in masks)
    assert reading_settings(one)["mask"] != reading_settings(other)["mask"]
    assert fingerprint(one) == legacy_fingerprint(one) == mark("a.npy")
    assert [file.name for file in one.files] == ["a.npy", "m.nc"]
    assert [file.name for file in one.worker_files] == ["a.npy"]


def test_a_chunk_that_moves_to_another_folder_counts():
    array = zarr.create_array("a.zarr", shape=A.shape, chunks=(8, 32, 4), dtype=A.dtype)
    array[:8] = A[:8]
    before = mark("a.zarr")
    os.rename("a.zarr/c/0", "a.zarr/c/1")
    assert mark("a.zarr") != before


def test_a_large_file_that_keeps_its_time_counts(large):
    def write(values):
        np.save("a.npy", values)
        os.utime("a.npy", (1, 1))

    assert notices(write, "a.npy", B)


def test_bare_arrays_name_their_files():
    store(A)
    hdf5(A)
    array = zarr.open_array("a.zarr", path="cube")
    with h5py.File("a.h5") as file:
        assert mark(file["cube"]) == mark(array) == mark(A)
        assert names(file["cube"]) == {"a.h5"}
    assert names(array) == names(da.from_zarr(array)) == {"cube"}


def test_version_0_1s_digests_stand_where_they_cover_everything(s3):
    def released(*parts):
        return hashlib.sha256(b"".join([b"(24, 32, 4) int16", *parts])).hexdigest()[:32]

    def files(*paths, single=True):
        digest = hashlib.sha256()
        for path in map(Path, paths):
            digest.update(f"{'' if single else path.name} {path.stat().st_size}".encode())
            digest.update(hashlib.sha256(path.read_bytes()).digest())
        return digest.hexdigest().encode()

    tiff(A)
    tiff(A, "e.img", "ENVI")
    store(A, "run[1].zarr")
    chunks = sorted(str(path) for path in Path("run[1].zarr").rglob("*") if path.is_file())
    remote = Location.of("s3://my-bucket/released.tif", s3)
    remote.write(Path("a.tif").read_bytes())
    info = remote.fs.info(remote.url)
    tagged = hashlib.sha256(f" {info['size']}{info['ETag']}".encode()).hexdigest().encode()
    for source, expected in [
        (A, released(A.tobytes())),
        ("a.tif", released(files("a.tif"))),
        ("e.img", released(files("e.img"), files("e.hdr"))),
        ("run[1].zarr", released(files(*chunks, single=False))),
        (remote.url, released(tagged)),
    ]:
        cube = open_input(source, {"storage_options": s3})
        assert fingerprint(cube) == legacy_fingerprint(cube) == expected
    vrt("a.vrt", "a.tif")
    assert legacy_fingerprint(open_input("a.vrt", {})) == released(files("a.vrt"))
    lazy = da.from_array(A, name="lazy")
    assert legacy_fingerprint(open_input(lazy, {})) == released(b"lazy")
