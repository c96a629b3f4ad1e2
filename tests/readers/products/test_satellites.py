"""EnMAP, Sentinel-2 and Landsat."""

import gzip
import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import Resampling, reproject

from dlss_dask.errors import InputError
from dlss_dask.tiling import Grid
from tests.readers.grids import grid, noise, opened, values_of, write
from tests.scenes import shared


def same_from_each(*sources):
    """The first source's cube and values."""
    first, *others = map(opened, sources)
    values = first.read(first.whole)
    for cube in others:
        assert_array_equal(cube.read(cube.whole), values)
        assert_array_equal(cube.wavelengths, first.wavelengths)
        assert (cube.product, cube.georeference) == (first.product, first.georeference)
    return first, values


def test_shared_enmap():
    folder = shared("products/enmap_l2a")
    names = (".ZIP", "-METADATA.XML", "-SPECTRAL_IMAGE.TIF")
    cube, values = same_from_each(folder, *(folder / f"ENMAP01-L2A{name}" for name in names))
    assert (cube.product, *cube.wavelengths[[0, -1]]) == ("EnMAP L2A", 420, 2420)
    measured = np.isfinite(values)[..., np.isfinite(values).any(axis=(0, 1))]  # some are empty
    assert_array_equal(measured.all(axis=2), np.load(folder / "valid.npy"))
    assert np.nanmax(values) == pytest.approx(0.8236)


def test_shared_sentinel2():
    (safe,) = shared("products/sentinel2_safe").glob("*.SAFE")
    cube, values = same_from_each(safe, safe / "MTD_MSIL2A.xml", safe.parent)
    assert values.shape == (96, 96, 10)
    assert cube.georeference.describe() == {
        "crs": "EPSG:32610",
        "transform": [10, 0, 600_000, 0, -10, 4_100_040],
    }


def test_shared_landsat():
    folder = shared("products/landsat_folder")
    files = sorted(folder.glob("*.TIF"))
    cube, values = same_from_each(folder, *folder.glob("*MTL.txt"), files)
    assert values.shape == (310, 287, 7)
    assert cube.wavelengths[3] == 830
    assert_allclose(values[..., :1], 0.671 * values_of(files[0]) - 2.19134, rtol=1e-5)


def enmap_metadata(folder, level, count):
    bands = "".join(
        f'<bandID number="{n}"><wavelengthCenterOfBand>{400 + n}</wavelengthCenterOfBand>'
        f"<GainOfBand>{n}</GainOfBand><OffsetOfBand>0.5</OffsetOfBand></bandID>"
        for n in range(1, count + 1)
    )
    path = folder / f"ENMAP01-____{level}-DT1-METADATA.XML"
    path.write_text(
        "<level_X><specific><backgroundValue>0</backgroundValue>"
        f"<bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    )
    return path


@pytest.mark.parametrize(("suffix", "driver"), [("TIF", "GTiff"), ("BSQ", "ENVI"), ("JP2", "")])
def test_enmap(tmp_path, suffix, driver):
    metadata, stored = enmap_metadata(tmp_path, "L1C", 5), noise((32, 32, 5))
    with pytest.raises(InputError, match=r"lacks its image: .*SPECTRAL_IMAGE\.TIF"):
        opened(metadata)
    stored[0, 0] = 0
    image = write(tmp_path / f"ENMAP01-____L1C-DT1-SPECTRAL_IMAGE.{suffix}", stored, driver=driver)
    _, values = same_from_each(tmp_path, metadata, image)
    assert np.isnan(values[0, 0]).all()
    assert_allclose(values[1:], stored[1:] * np.arange(1, 6) + 0.5)
    assert opened(image, guess=False).product is None
    enmap_metadata(tmp_path, "L1C", 6)
    with pytest.raises(InputError, match="describes 6 bands"):
        opened(image)


def test_enmap_l1b_is_read_by_halves(tmp_path):
    metadata = enmap_metadata(tmp_path, "L1B", 5)
    for half, count in (("VNIR", 2), ("SWIR", 3)):
        image = tmp_path / f"ENMAP01-____L1B-DT1-SPECTRAL_IMAGE_{half}.TIF"
        write(image, noise((8, 8, count)))
    assert opened(image).wavelengths.tolist() == [403, 404, 405]
    with pytest.raises(InputError, match="L1B, whose VNIR and SWIR"):
        opened(metadata)


def test_entities_are_never_expanded(tmp_path):
    path = tmp_path / "MTD_MSIL2A.xml"
    path.write_text('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(InputError, match="DOCTYPE"):
        opened(path)


@pytest.mark.parametrize(("level", "offset"), [("2A", "BOA"), ("1C", "RADIO"), ("1C", None)])
def test_sentinel2(tmp_path, level, offset):
    safe, paths, expected = tmp_path / "S2.SAFE", [], []
    bands = ["B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10"]
    for index, band in enumerate([*bands, "B11", "B12"]):
        own = 10 if index in (1, 2, 3, 7) else 60 if index in (0, 9, 10) else 20
        for metres in sorted({60, own} if level == "2A" else {own}, reverse=True):
            name = f"R{metres}m/T_{band}_{metres}m" if level == "2A" else f"T_{band}"
            paths.append(f"GRANULE/L/IMG_DATA/{name}")
            stored = noise((360 // metres,) * 2, index)
            stored[0, 0] *= band != "B11"
            write(safe / f"{paths[-1]}.jp2", stored, grid(size=metres))
        if own < 60:
            fine = np.empty((36, 36))
            places = {"src_transform": grid(size=own), "dst_transform": grid()}
            crs = {"src_crs": "EPSG:32610", "dst_crs": "EPSG:32610"}
            reproject(1.0 * stored, fine, **places, **crs, resampling=Resampling.bilinear)
            if band == "B11":  # beside nodata, the nearest value is taken
                fine[:3, :3] = np.kron(np.where(stored, stored, np.nan), np.ones((2, 2)))[:3, :3]
            expected.append((fine - index * bool(offset)) / 5000)
    tag = "BOA_" * (level == "2A") + "QUANTIFICATION_VALUE"
    text = "".join(f"<IMAGE_FILE>{path}</IMAGE_FILE>" for path in paths) + f"<{tag}>5000</{tag}>"
    for n in range(13):
        text += f'<{offset}_ADD_OFFSET band_id="{n}">-{n}</{offset}_ADD_OFFSET>' * bool(offset)
        text += f'<Spectral_Information bandId="{n}"><Wavelength><CENTRAL>{400 + n}</CENTRAL>'
        text += "</Wavelength></Spectral_Information>"
    root = f"n1:Level-{level}_User_Product"
    (safe / f"MTD_MSIL{level}.xml").write_text(f'<{root} xmlns:n1="psd">{text}</{root}>')
    cube, values = same_from_each(
        safe, shutil.make_archive(tmp_path / "z", "zip", tmp_path, safe.name)
    )
    assert_allclose(values, np.dstack(expected), atol=1e-7)
    for block in Grid.of_tiles(cube.shape, (15, 19)):
        assert_array_equal(cube.read(block), values[block.slices])
    assert cube.wavelengths.tolist() == [401, 402, 403, 404, 405, 406, 407, 408, 411, 412]
    (safe / f"{paths[-1]}.jp2").unlink()
    with pytest.raises(InputError, match="lacks band B12"):
        opened(safe)


def write_mtl(folder, groups):
    """The metadata in its three spellings."""
    text = xml = ""
    for group, fields in groups.items():
        lines = "".join(f'  {key} = "{value}"\n' for key, value in fields.items())
        text += f"GROUP = {group}\n{lines}END_GROUP = {group}\n"
        xml += f"<{group}>{''.join(f'<{k}>{v}</{k}>' for k, v in fields.items())}</{group}>"
    root = "LANDSAT_METADATA_FILE"
    (folder / "LX_MTL.txt").write_text(f"GROUP = {root}\n{text}END_GROUP = {root}\nEND\n")
    (folder / "LX_MTL.xml").write_text(f"<{root}>{xml}</{root}>")
    (folder / "LX_MTL.json").write_text(json.dumps({root: groups}))
    return sorted(folder.glob("*MTL*"))


def gains(quantity, bands, gain, offset):
    pair = (("MULT", gain), ("ADD", offset))
    return {f"{quantity}_{kind}_BAND_{band}": value for band in bands for kind, value in pair}


def test_landsat_level_2_ignores_what_it_repeats_of_level_1(tmp_path):
    stored, bands = noise((9, 9, 7)), range(1, 8)
    stored[0, 0, 4] = 0
    names = {f"FILE_NAME_BAND_{b}": f"LX_SR_B{b}.TIF" for b in bands}
    for band in bands:
        write(tmp_path / f"LX_SR_B{band}.TIF", stored[..., band - 1], nodata=0)
    for other in ("ST_B10", "QA_PIXEL", "SR_QA_AEROSOL"):
        write(tmp_path / f"LX_{other}.TIF", stored[..., 0])
    names |= {"FILE_NAME_BAND_ST_B10": "LX_ST_B10.TIF", "PROCESSING_LEVEL": "L2SP"}
    groups = {
        "LEVEL1_PROCESSING_RECORD": {f"FILE_NAME_BAND_{b}": f"L1_B{b}.TIF" for b in range(1, 12)},
        "LEVEL1_RADIOMETRIC_RESCALING": gains("REFLECTANCE", bands, 9, 9),
        "PRODUCT_CONTENTS": names | {"SENSOR_ID": "OLI_TIRS"},
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": gains("REFLECTANCE", bands, 2, -1),
    }
    files = sorted(tmp_path.glob("*.TIF"))
    _, values = same_from_each(tmp_path, *write_mtl(tmp_path, groups), files)
    assert_array_equal(values, np.where(stored, 2.0 * stored - 1, np.nan))
    some = [tmp_path / f"LX_SR_B{band}.TIF" for band in (5, 2)]
    assert opened(some).wavelengths.tolist() == [865, 482]
    assert opened(some, guess=False).product is None
    assert opened(some[0]).stored_shape[2] == 1
    some[0].unlink()
    with pytest.raises(InputError, match=r"lacks LX_SR_B5\.TIF"):
        opened(tmp_path)


@pytest.mark.parametrize(
    ("craft", "sensor", "bands", "wavelengths"),
    [
        ("Landsat2", "MSS", (4, 5, 6, 7), [550, 650, 750, 950]),
        ("Landsat5", "MSS", (1, 2, 3, 4), [550, 650, 750, 950]),
        ("Landsat7", "ETM+", (1, 5, 61, 62, 7, 8), [485, 1650, 11450, 2220]),
    ],
)
def test_landsat_before_2012(tmp_path, craft, sensor, bands, wavelengths):
    fields = {"SPACECRAFT_ID": craft, "SENSOR_ID": sensor}
    for band in bands:
        metres = {8: 15, 61: 60, 62: 60}.get(band, 30)
        write(tmp_path / f"LX_B{band}0.TIF", noise((240 // metres,) * 2), grid(size=metres))
        limits = {"LMIN": -1, "LMAX": 507, "QCALMIN": 1, "QCALMAX": 255}
        fields |= {f"{key}_BAND{band}": value for key, value in limits.items()}
        fields[f"BAND{band}_FILE_NAME"] = f"LX_B{band}0.TIF"
    write_mtl(tmp_path, {"PRODUCT_METADATA": fields})
    cube, values = same_from_each(tmp_path, sorted(tmp_path.glob("*.TIF")))
    assert cube.wavelengths.tolist() == wavelengths
    assert_array_equal(values[..., 0], 2 * noise((8, 8)) - 3)


def test_landsat_collection_1_is_reflectance_at_either_level(tmp_path):
    fields = {"SENSOR_ID": "OLI_TIRS"} | gains("REFLECTANCE", range(1, 10), 2, 0)
    for band in range(1, 12):
        fields[f"FILE_NAME_BAND_{band}"] = write(tmp_path / f"LX_B{band}.TIF", noise((8, 8))).name
    write_mtl(tmp_path, {"PRODUCT_METADATA": fields})
    _, values = same_from_each(tmp_path, sorted(tmp_path.glob("*.TIF")))
    assert_array_equal(values, 2 * np.dstack([noise((8, 8))] * 7))
    for band in range(1, 8):
        write(tmp_path / f"LX_sr_band{band}.tif", -noise((8, 8), dtype="int16"))
    _, values = same_from_each(tmp_path, sorted(tmp_path.glob("*.tif")))
    assert_allclose(values[..., 6], noise((8, 8)) / -1e4, rtol=1e-6)


def test_landsat_bands_may_be_gzipped(tmp_path):
    stored, fields = noise((8, 8, 2)), {"SENSOR_ID": "TM"} | gains("RADIANCE", (1, 2), 2, 0)
    for band in (1, 2):
        file = write(tmp_path / f"LX_B{band}.TIF", stored[..., band - 1])
        fields[f"FILE_NAME_BAND_{band}"] = file.name
        file.with_suffix(".TIF.gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    write_mtl(tmp_path, {"PRODUCT_METADATA": fields})
    assert_array_equal(values_of(tmp_path), 2 * stored)
