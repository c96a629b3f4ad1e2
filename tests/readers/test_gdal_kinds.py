"""Alpha, nodata and masks per band, pages, sidecars and tags, in files that GDAL reads."""

import struct
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp

from dlss_dask import machine
from dlss_dask.errors import InputError
from dlss_dask.readers.identity import fingerprint
from tests import writers
from tests.readers.delivered import accuracy, lost, opened, outside, product
from tests.scenes import fields

pytestmark = [
    pytest.mark.usefixtures("scene"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]
VALUES = fields(bands=3)[0]
HEADER = "ENVI\nsamples = 60\nlines = 48\nbands = 3\nfile type = TIFF\ndata type = 2\n"


def values_of(cube):
    return cube.read(cube.whole)


def uploaded(bucket, folder, *names):
    for name in names:
        bucket.put_file(name, f"my-bucket/{folder}/{name}")
    return f"s3://my-bucket/{folder}/{names[0]}"


def with_alpha(values, alpha):
    writers.geotiff("a.tif", np.dstack([values, alpha]).astype(values.dtype))
    with rasterio.open("a.tif", "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], ColorInterp.alpha]
    return "a.tif"


@pytest.mark.parametrize(("dtype", "opaque"), [("u2", 65535), ("f4", 1), ("i2", 255)])
def test_alpha_is_applied_whatever_the_bands(dtype, opaque):
    values, alpha = fields(bands=5)[0].astype(dtype), np.full((48, 60), opaque, dtype)
    assert not opened(with_alpha(values, alpha)).revised
    alpha[5:9], alpha[9] = 0, opaque / 2
    cube = opened(with_alpha(values, alpha))
    assert cube.bands.size == 5 and (lost(cube) == (alpha == 0)).all() and cube.revised


def test_a_band_that_is_merely_tagged_alpha_is_kept():
    values = (fields(bands=4)[0] // 20).astype("u1")
    values[3, 3, 3] = 0
    path = with_alpha(values[..., :3], values[..., 3])
    np.testing.assert_array_equal(values_of(opened(path)), values)
    assert lost(trusted := opened(path, guess=False)).sum() == 1 and trusted.bands.size == 3


def source(name):
    return f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename></SimpleSource>'


def test_a_vrt_of_mixed_types_with_nodata_and_masks_per_band_beside_a_header():
    first, second = VALUES[..., 0].copy(), VALUES[..., 1] / np.float32(7)
    first[2, 2], second[3, 3], second[4, 4] = 255, 255, -0.1
    mask = np.full((48, 60), 255, "u1")
    mask[5, 5] = 0
    for name, values in (("1.tif", first), ("2.tif", second), ("m.tif", mask)):
        writers.geotiff(name, values)
    writers.envi("a.img", VALUES, extra="data gain values = {2, 2, 2}")
    band = '<VRTRasterBand dataType="{}">{}</VRTRasterBand>'.format
    Path("a.vrt").write_text(
        '<VRTDataset rasterXSize="60" rasterYSize="48">'
        + band("Int16", "<NoDataValue>255</NoDataValue>" + source("1.tif"))
        + band("Float32", "<NoDataValue>-0.1</NoDataValue>" + source("2.tif"))
        + band("Int32", f"{source('1.tif')}<MaskBand>{band('Byte', source('m.tif'))}</MaskBand>")
        + "</VRTDataset>"
    )
    expected = np.dstack([first, second, first])
    expected[2, 2, 0] = expected[4, 4, 1] = expected[5, 5, 2] = np.nan
    np.testing.assert_array_equal(values_of(opened("a.vrt")), expected)


def paged(*pages):
    for number, page in enumerate(pages):
        writers.geotiff("p.tif", page, **({"APPEND_SUBDATASET": "YES"} if number else {}))
    return "p.tif"


def test_pages_are_bands_but_previews_are_not(s3, bucket):
    path = paged(VALUES[::4, ::4], *VALUES.transpose(2, 0, 1))
    for cube in (opened(path), opened(uploaded(bucket, "pages", path), storage_options=s3)):
        np.testing.assert_array_equal(values_of(cube), VALUES)
        assert "1 of 4 pages" in cube.notes[-1] and cube.georeference


def test_pages_of_several_bands_need_a_choice_and_overviews_are_no_pages():
    with pytest.raises(InputError, match=r"2 pages of 3 bands.*--variable"):
        opened(paged(VALUES, VALUES + 1))
    np.testing.assert_array_equal(values_of(opened("p.tif", variable="2")), VALUES + 1)
    with rasterio.open(writers.geotiff("o.tif", VALUES), "r+") as file:
        file.build_overviews([2, 4])
        file.write_mask(True)
    assert opened("o.tif").stored_shape == VALUES.shape and not opened("o.tif").notes


def test_erdas_files_get_no_invented_grid():
    blank = rasterio.Affine(1, 0, -0.5, 0, -1, 0.5)
    assert not opened(writers.geotiff("a.img", VALUES, blank, None, "HFA")).georeference
    assert opened(writers.geotiff("b.img", VALUES, driver="HFA")).georeference.crs
    head = struct.pack("<6shh6xii", b"HEAD74", 2, 3, 60, 48).ljust(128, b"\0")
    Path("c.lan").write_bytes(head + VALUES.transpose(0, 2, 1).tobytes())
    assert not opened("c.lan").georeference


@pytest.mark.parametrize(
    ("name", "driver", "world"), [("w.tif", "GTiff", "w.tfw"), ("w.png", "PNG", "w.pgw")]
)
def test_a_remote_world_file_is_applied(name, driver, world, s3, bucket):
    writers.geotiff(name, VALUES.astype("u2"), None, None, driver)
    Path(world).write_text("30\n1\n2\n-30\n500015\n4000015\n")
    cube = opened(uploaded(bucket, driver, name, world), storage_options=s3)
    assert cube.georeference == opened(name).georeference and cube.files[-1].name == world


def test_a_download_that_cannot_fit_is_refused(s3, bucket, monkeypatch):
    writers.geotiff("z.png", np.zeros((900, 900), "u1"), driver="PNG")
    monkeypatch.setattr(machine, "memory_limit", lambda: 10**6)
    with pytest.raises(InputError, match="loaded whole"):
        opened(uploaded(bucket, "large", "z.png"), storage_options=s3)


def test_a_header_beside_a_tiff():
    writers.geotiff("a.tif", VALUES)
    Path("a.hdr").write_text(
        HEADER + "wavelength = {0.4, 0.5, 0.6}\nbbl = {0, 1, 1}\ndata gain values = {1, 2, 3}"
    )
    for cube in map(opened, ("a.tif", "a.hdr")):
        np.testing.assert_array_equal(values_of(cube), VALUES[..., 1:] * [2, 3])
        assert cube.wavelengths.tolist() == [500, 600] and cube.files[-1].name == "a.hdr"
    Path("a.hdr").write_text(HEADER.replace("48", "50") + "bbl = {0, 1, 1}")
    assert "another size" in opened("a.tif").notes[0]


def test_an_esri_header_with_wavelengths():
    Path("e.bil").write_bytes(VALUES.transpose(0, 2, 1).tobytes())
    Path("e.hdr").write_text(
        "BYTEORDER I\nLAYOUT BIL\nNROWS 48\nNCOLS 60\nNBANDS 3\nNBITS 16\n"
        "WAVELENGTHS\n400\n500\n600\nWAVELENGTHS_END\n"
    )
    assert opened("e.bil").stored_wavelengths == opened("e.hdr").stored_wavelengths
    assert opened("e.bil").stored_wavelengths == (400, 500, 600)


@pytest.mark.parametrize(
    ("names", "tags", "expected"),
    [
        (["B1 (400 nm)", "0.5 µm", "550-650nm"], {}, (400, 500, 600)),
        (["wl_400", "wl_500", "wl_600"], {}, (400, 500, 600)),
        (None, {"Wavelength": "{400, 500, 600}"}, (400, 500, 600)),
        (None, {"wavelength": "4000,5000,6000", "wavelength_units": "Angstroms"}, (400, 500, 600)),
        (None, {"wavelength": "{1, 2, 3}"}, None),
        (["Band 1", "Band 2", "Band 3"], {}, None),
        (["2001", "2005", "2009"], {}, None),
    ],
)
def test_wavelengths_in_names_and_tags(names, tags, expected):
    with rasterio.open(writers.geotiff("a.tif", VALUES), "r+") as file:
        file.descriptions = names or [""] * 3
        file.update_tags(**tags)
    assert opened("a.tif").stored_wavelengths == expected


@pytest.mark.parametrize(("name", "write"), [("a.tif", writers.geotiff), ("a.img", writers.envi)])
def test_wavelengths_in_an_aux_xml(name, write):
    before = fingerprint(opened(write(name, VALUES)))
    Path(f"{name}.aux.xml").write_text(
        '<PAMDataset><Metadata domain="ENVI"><MDI key="wavelength">{400, 500, 600}</MDI>'
        "</Metadata></PAMDataset>"
    )
    cube = opened(name)
    assert cube.stored_wavelengths == (400, 500, 600) and fingerprint(cube) != before


@pytest.mark.parametrize(
    ("path", "least"),
    [
        ("dark_water/scene.tif", 0.85),
        ("drone_alpha/ortho.tif", 0.95),
        ("drone_alpha/ortho_float.tif", 0.95),
    ],
)
def test_the_shared_footprints(path, least):
    assert (lost(product(path)) == outside(path.partition("/")[0])).all()
    assert accuracy(path) >= least


def test_the_shared_stacks():
    control = values_of(product("nir_tagged_alpha/control.tif"))
    np.testing.assert_array_equal(values_of(product("nir_tagged_alpha/rgbn.tif")), control)
    assert not lost(product("nodata_per_band/stack.tif")).any()
    assert values_of(product("multipage_tiff/stack.tif")).shape == (83, 86, 40)
