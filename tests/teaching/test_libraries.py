"""Teaching from spectral libraries and from other stores."""

import csv
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from dlss_dask import InputError, apply, export, legend, segment, teach
from dlss_dask.labels.libraries.library_files import read_library
from dlss_dask.storage.location import Location
from tests.scenes import real_scene, shared

NAMES = ["grass", "clay", "water", "concrete"]
CENTRES, FINE = np.linspace(450, 2400, 40), np.arange(350, 2501.0)


def materials(at):
    def bump(centre, width):
        return np.exp(-(((at - centre) / width) ** 2))

    grass = 0.04 + 0.45 * bump(1000, 300) + 0.2 * bump(1650, 150)
    clay = 0.1 + at / 8000 - 0.12 * bump(2200, 60)
    return np.array([grass, clay, 0.01 + 0.07 * bump(450, 200), 0.3 + 0.05 * bump(700, 500)])


def scene_of(spectra, classes=(0, 1, 2, 3), seed=0, centres=CENTRES):
    rows, cols = np.indices((32, 40))
    truth = np.take(classes, (rows // 16 * 2 + cols // 10) % len(classes))
    random = np.random.default_rng(seed)
    cube = spectra[truth] * random.uniform(0.95, 1.05, (*truth.shape, 1))
    cube += random.normal(0, 0.003 * spectra.max(), cube.shape)
    dims, band = ("y", "x", "band"), {"wavelength": ("band", centres, {"units": "nm"})}
    return xr.DataArray(cube, band, dims), np.take(NAMES, truth)


@pytest.fixture
def truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube, names = scene_of(10_000 * materials(CENTRES))
    segment(cube, "out", classes=4, tile_labels=False)
    return names


def named(taught):
    names = dict(zip(taught.taught_class.values, taught.taught_class_name.values, strict=True))
    return np.vectorize(names.get)(taught.taught_labels.values)


def table(path, rows, **dialect):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, **dialect).writerows(rows)
    return path


def in_rows(path="rows.csv", at=FINE, spectra=None, names=NAMES):
    spectra = materials(at) if spectra is None else spectra
    return table(path, [["class", *at], *([n, *s] for n, s in zip(names, spectra, strict=True))])


def in_columns():
    rows = np.column_stack([FINE / 1000, 100 * materials(FINE).T])
    cells = [[f"{number:.4f}".replace(".", ",") for number in row] for row in rows]
    return table("columns.csv", [["Field spectra"], ["Wavelength", *NAMES], *cells], delimiter=";")


def workbook():
    import openpyxl

    book = openpyxl.Workbook()
    for row in [["nm", *NAMES], *np.column_stack([FINE, materials(FINE).T])[::5].tolist()]:
        book.active.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def envi():
    materials(FINE).astype(">f4").tofile("lab.sli")
    Path("lab.hdr").write_text(
        f"ENVI\nsamples = {FINE.size}\nlines = 4\nbands = 1\ndata type = 4\nbyte order = 1\n"
        "file type = ENVI Spectral Library\nspectra names = {s1, s2, s3, s4}\n"
        f"wavelength units = Micrometers\nwavelength = {{{', '.join(map(str, FINE / 1000))}}}\n"
    )
    rows = [[f"s{number}", name] for number, name in enumerate(NAMES, 1)]
    table("lab.csv", [["spectra names", "material"], *rows[::-1]])
    return "lab.sli"


def usgs():
    def write(path, title, numbers):
        Path(path).write_text(
            f" splib07a Record=7: {title}\n" + "".join(f" {n:e}\n" for n in numbers)
        )

    Path("usgs/ChapterS").mkdir(parents=True)
    write("usgs/splib07a_Wavelengths_ASD.txt", "Wavelengths ASD 0.35-2.5 microns", FINE / 1000)
    for name, spectrum in zip(NAMES, materials(FINE), strict=True):
        spectrum[1000:1100] = -1.23e34
        write(f"usgs/ChapterS/splib07a_{name}.txt", f"{name} GDS91 dry   ASDFRa AREF", spectrum)
    return "usgs"


def usgs_6_text(title, lines, history="copy of splib05a r 7"):
    head = ["USGS Digital Spectral Library splib06a", "", "line 15 title", "line 16 history"]
    head += ["(      -1.23e34  indicates a deleted number)", "-" * 52]
    return "\n".join([*head, title, history, *lines]) + "\n"


def usgs_6():
    Path("splib06").mkdir()
    for step, name in enumerate(NAMES, 1):  # each from an instrument of its own
        rows = np.column_stack([FINE / 1000, materials(FINE)[step - 1], 0 * FINE])[::step]
        lines = ["".join(f"{number:15.6f}" for number in row) for row in rows]
        lines[200:230] = [f"{line[:15]}{'-1.23e34':>15}{line[30:]}" for line in lines[200:230]]
        text = usgs_6_text(f"{name} GDS91 (dry)     W1R1Ba AREF", lines)
        Path(f"splib06/{name}_gds91.{step}.asc").write_text(text)
    return "splib06"


def ecostress():
    with zipfile.ZipFile("eco.zip", "w") as archive:
        for step, name in enumerate(NAMES, 1):
            at = FINE[::-step]
            lines = (
                f"{w / 1000:.4f}\t{100 * r:.4f}"
                for w, r in zip(at, materials(at)[step - 1], strict=True)
            )
            archive.writestr(
                f"{name}.spectrum.txt",
                f"Name: {name}\nType: sample\nX Units: Wavelength (micrometers)\n"
                "Y Units: Reflectance (percent)\nNumber of X Values: 9\n\n" + "\n".join(lines),
            )
    return "eco.zip"


@pytest.mark.parametrize("write", [in_rows, in_columns, workbook, envi, usgs, usgs_6, ecostress])
def test_every_kind_of_library_teaches_by_name(truth, write):
    path = write()
    assert (named(teach("out", path)) == truth).mean() > 0.99
    teach("out", path)
    assert [batch["answers"] for batch in legend("out")["batches"]] == [4]


@pytest.mark.parametrize("history", ["copy of splib05a r 7", ""])
@pytest.mark.parametrize("first", ["-1.23e34 -1.23e34 0.0", "*************** 0.1 0.0", "0.3 0.1 0"])
def test_a_usgs_6_spectrum_has_its_title_and_no_deleted_numbers(tmp_path, history, first):
    lines = [first, "0.4 -1.23e34 0.0", "0.500000*************** 0.0", "0.6 0.25 0.01", "2.0 .5 0"]
    text = usgs_6_text("Lawn_Grass GDS91 (Green)     W1R1Ba AREF", lines, history)
    (path := tmp_path / "grass.asc").write_text(text, newline="\r\n")
    library = read_library(Location.of(path), None)
    assert (library.labels, library.names) == (["Lawn_Grass"], ["Lawn_Grass GDS91 (Green)"])
    np.testing.assert_allclose(library.wavelengths[-4:], [400, 500, 600, 2000])
    np.testing.assert_array_equal(library.spectra[0, -4:], [np.nan, np.nan, 0.25, 0.5])
    assert library.wavelengths.size == 4 + first.startswith("0.3")


def test_a_library_outlives_a_new_run_and_can_be_withdrawn(truth):
    teach("out", in_rows())
    Path("rows.csv").unlink()
    cube, other = scene_of(materials(CENTRES[::2]), (3, 2, 1, 0), centres=CENTRES[::2])
    again = segment(cube[:30], "out", classes=4, tile_labels=False, overwrite=True)
    assert (named(again) == other[:30]).mean() > 0.99
    assert "taught_labels" not in teach("out", withdraw="rows.csv")
    stored = json.loads(min(Path("out/_answers").iterdir()).read_text())
    assert stored["dlss_dask_format"] == 3  # version 0.2 would not see the spectra


def test_a_few_answers_outweigh_a_wrong_library(truth):
    teach("out", in_rows(names=["clay", "grass", "water", "concrete"]))
    points = {(row, col): truth[row, col] for row in (3, 8, 12) for col in (4, 15)}
    assert (named(teach("out", points)) == truth).mean() > 0.99


def test_a_library_of_part_of_the_range_is_completed(truth, caplog):
    assert (named(teach("out", in_rows(at=FINE[:900]))) == truth).mean() > 0.99
    assert "near 42% of the scene's bands" in caplog.text


@pytest.mark.parametrize("blank", [0, -1])
def test_bands_that_are_blanked_in_every_spectrum_are_missing(tmp_path, blank):
    spectra, cut = materials(FINE), (abs(FINE - 1400) < 60) | (FINE > 2350)
    spectra[:, cut], spectra[2, FINE > 1500] = blank, 0  # water is truly black there
    library = read_library(Location.of(in_rows(tmp_path / "field.csv", spectra=spectra)), None)
    np.testing.assert_allclose(library.spectra, np.where(cut, np.nan, spectra))


def test_a_coarse_library_counts_by_its_bands_and_not_by_its_range(truth, cli):
    assert "near 50% of the scene's bands" in cli("teach", "out", in_rows(at=CENTRES[::2])).err
    assert (named(xr.open_zarr("out")) == truth).mean() > 0.99
    refusal = cli("teach", "out", in_rows(at=CENTRES[::13]))
    assert refusal.refused("near 4 of the scene's 40 bands, and needs 8", "4 bands from 450")


@pytest.mark.parametrize("path", ["means.sli", "means.csv"])
def test_spectra_of_a_stack_of_dates_keep_their_dates(truth, cli, path):
    dates = [materials(CENTRES[::8])[order] for order in ([0, 1, 2, 3], [0, 0, 0, 0])]
    cube, names = scene_of(np.hstack(dates), centres=np.tile(CENTRES[::8], 2))
    for store in ("a", "b"):
        segment(cube, store, classes=4, tile_labels=False)
    teach("a", {(row, col): names[row, col] for row in (3, 20) for col in (4, 15)})
    export("a", path)
    assert (named(teach("b", path)) == names).mean() > 0.99
    assert cli("teach", "out", path).refused("stack of dates")


def test_a_store_of_a_stack_of_dates_teaches_only_that_sequence(truth, cli):
    stack = np.tile(CENTRES[::8], 2)
    scenes = {"a": stack, "twin": stack + 2, "by_band": np.sort(stack), "one_date": CENTRES[::4]}
    for store, centres in scenes.items():
        segment(scene_of(materials(centres), centres=centres)[0], store, tile_labels=False)
    teach("a", {(row, col): truth[row, col] for row in (3, 20) for col in (4, 15)})
    assert (named(teach("twin", "a")) == truth).mean() > 0.99
    for store in ("by_band", "one_date", "out"):
        assert cli("teach", store, "a").refused("stack of dates")


def test_a_store_replaces_what_it_taught_before_it_was_segmented_again(truth, cli):
    cube, pixels = scene_of(10_000 * materials(CENTRES), seed=1)[0], [(3, 4), (3, 15)]
    segment(cube, "b", classes=4, tile_labels=False)
    teach("out", teach("b", dict.fromkeys(pixels, "mistake")))
    teach("b", {pixel: truth[pixel] for pixel in pixels})
    segment(cube, "b", classes=4, tile_labels=False, window="0:30,0:40", overwrite=True)
    assert "replaces what it taught before" in cli("teach", "out", "b").err
    assert sorted(teach("out").taught_class_name.values) == ["clay", "grass"]


def test_two_images_of_one_file_both_teach_even_from_stores_of_one_name(truth):
    parts = {"p": (0, 1), "q": (2, 3)}
    images = {key: scene_of(10_000 * materials(CENTRES), own) for key, own in parts.items()}
    np.savez("both.npz", **{key: cube.values for key, (cube, _) in images.items()})
    for key, (_, names) in images.items():
        segment("both.npz", f"{key}/b", variable=key, classes=2, tile_labels=False)
        taught = teach("out", teach(f"{key}/b", {at: names[at] for at in [(3, 4), (3, 15)]}))
    assert (named(taught) == truth).mean() > 0.99


def test_teaching_a_library_again_brings_back_a_deleted_class_once(truth):
    teach("out", in_rows(names=NAMES[::-1]))
    teach("out", in_rows(), replace=True)
    legend("out", delete="water")
    assert (named(teach("out", "rows.csv")) == truth).mean() > 0.99
    assert [one["answers"] for one in legend("out")["classes"]] == [1, 1, 1, 1]


def test_spectra_with_the_number_for_unlabelled_are_left_out(truth):
    taught = teach("out", in_rows(names=["0.0", "1", "2", "255"]), unlabelled=255)
    assert sorted(taught.taught_class_name.values) == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("text", "labels", "wavelengths"),
    [
        ("nm,Wavellite,Band 3 soil | 500,1,2 | 600,1,2 | 700,1,2", "Wavellite,Band 3 soil", True),
        ("Band,Central wavelength,a,channel | B1,500,7,1 | B2,600,7,2 | B3,700,7,3", "a", True),
        ("band,center,band_width,channel | 1,500,9,7 | 2,600,9,7 | 3,700,9,7", "channel", True),
        ("nm,a,wavelength,b | 500,1,0.5,2 | 600,1,0.6,2 | 700,1,0.7,2", "a,b", True),
        ("nm,a,nm.1,b | 500,1,600,2 | 600,1,700,2 | 700,1,800,2", None, None),
        ("class,b1,b2,b3 | wavelength,500,600,700 | a,1,2,3", "a", True),
        ("class,B8,B8A,B11 | a,1,2,3", "a", False),
    ],
)
def test_spectra_and_the_columns_about_bands_are_told_apart(tmp_path, text, labels, wavelengths):
    (path := tmp_path / "table.csv").write_text(text.replace(" | ", "\n"))
    if labels is None:
        with pytest.raises(InputError, match=r"columns 1 and 3 .* different wavelengths"):
            read_library(Location.of(path), None)
        return
    library = read_library(Location.of(path), None)
    assert library.labels == labels.split(",") and library.spectra.shape[1] == 3
    np.testing.assert_equal(library.wavelengths, [500, 600, 700] if wavelengths else None)


def test_what_does_not_compare_is_refused_by_name(truth, cli):
    sunlit = materials(FINE) * 1e17 / (FINE**5 * np.expm1(2490 / FINE))
    assert cli("teach", "out", in_rows(spectra=sunlit)).refused("it is radiance", "reflectance")
    assert cli("teach", "out", in_rows(at=FINE[:200])).refused("overlap", "350 to 549 nm")
    assert cli("teach", "out", in_rows(at=np.arange(7))).refused("7 bands and the scene 40")
    assert cli("teach", "out", envi(), "--field", "kind").refused("no column 'kind'", "material")
    for part in ("lab.sli", "lab.hdr"):
        assert cli("segment", part, "other").refused("is a spectral library", "teach")
    assert not legend("out")["batches"]

    segment(scene_of(sunlit[:, (CENTRES - 350).astype(int)])[0], "raw", tile_labels=False)
    assert cli("teach", "raw", in_rows()).refused("it is reflectance", "radiance")


def test_the_scenes_band_widths_are_used(tmp_path):
    from dlss_dask.store.result import Result
    from dlss_dask.teaching.answered_scene import AnsweredScene

    response = 0.5 ** (2 * (FINE[:, None] - CENTRES) / 150) ** 2
    seen = materials(FINE) @ response / response.sum(axis=0)
    cube = scene_of(seen)[0].assign_coords(fwhm=("band", np.full(40, 150.0)))
    segment(cube, tmp_path / "out", classes=4, tile_labels=False)
    library = read_library(Location.of(in_rows(tmp_path / "rows.csv")), None)
    matched = AnsweredScene(Result.open(tmp_path / "out", "segment")).libraries.match(library)
    assert np.abs(matched.spectra - seen).max() < 0.1 * np.abs(materials(CENTRES) - seen).max()


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["class;500;600;700", "a;1.250;980;2.100"], [1250, 980, 2100]),
        (["class,500,600,700", "a,1.250,0.980,2.100"], [1.25, 0.98, 2.1]),
        (["class,B1,B2,B3", "a,12%,NA,-9999"], [0.12, np.nan, np.nan]),
        (["class,500,600,700", "a,1,2", "b,1,2,3"], "differ in length"),
        (["class,500,600,700", "a,1,x,3"], "'x' among its values"),
        (["class;500;600;700", "a;0,1;0.2;0,3"], "points and commas"),
        (["row,col,class,500,600,700", "1,1,a,1,2,3"], None),
    ],
)
def test_numbers_as_people_write_them(tmp_path, lines, expected):
    (path := tmp_path / "table.csv").write_text("\n".join(lines))
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_library(Location.of(path), None)
    elif library := read_library(Location.of(path), None):
        np.testing.assert_allclose(library.spectra[0], expected)
    else:
        assert expected is None


def test_clusters_show_their_nearest_spectra(truth, cli):
    teach("out", envi())
    labels = xr.open_zarr("out").labels.values
    for cluster in legend("out")["clusters"]:
        nearest, second, _ = cluster["nearest"]
        assert nearest["class"] == truth[labels == cluster["value"]][0]
        assert nearest["angle"] < 1.5 < second["angle"]
    assert "nearest spectra" in cli("legend", "out").out


@pytest.mark.parametrize("path", ["classes.sli", "classes.csv"])
def test_exported_class_spectra_teach_another_scene(truth, path):
    teach("out", in_rows(names=["grass, {tall}", *NAMES[1:]]))
    for _ in range(2):
        export("out", path)
    cube, other = scene_of(materials(CENTRES[::2]), (2, 0, 3, 1), centres=CENTRES[::2])
    segment(cube, "next", tile_labels=False)
    expected = np.where(other == "grass", "grass, {tall}", other)
    assert (named(teach("next", path)) == expected).mean() > 0.99


def test_one_model_learns_from_several_images(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    for seed, (store, classes, unit) in enumerate([("a", (0, 1), 1), ("b", (2, 3), 10_000)]):
        cube, names = scene_of(unit * materials(CENTRES), classes, seed)
        segment(cube, store, classes=2, tile_labels=False)
        if store == "b":
            assert cli("teach", "a", "b").refused("has no answers")
        teach(store, {(row, col): names[row, col] for row in (3, 9) for col in (4, 15)})
    assert cli("teach", "a", "a").refused("cannot teach itself")
    teach("a", "b")
    cube, truth = scene_of(materials(CENTRES), seed=5)
    assert (named(apply("a", cube, "all")) == truth).mean() > 0.99

    legend("b", rename={"water": "sea"})
    classes = teach("a", xr.open_zarr("b")).taught_class_name.values
    assert sorted(classes) == ["clay", "concrete", "grass", "sea"]
    assert [batch["withdrawn"] for batch in legend("a")["batches"]] == [False, True, False]
    teach(shutil.copytree("b", "c"), {(0, 0): "sea"})
    assert "replaces what that taught" in cli("teach", "a", "c").err


def test_another_image_in_other_light_gets_a_warning(truth, cli):
    teach("out", {(row, col): truth[row, col] for row in (3, 20) for col in (4, 15)})
    for gain in (1, 0.6):
        cube, _ = scene_of(gain * 10_000 * materials(CENTRES), seed=1)
        segment(cube, f"at{gain}", classes=4, tile_labels=False)
        assert ("0.6 times as bright" in cli("teach", f"at{gain}", "out").err) == (gain != 1)
    segment(cube.values[..., ::2], "bare", classes=4, tile_labels=False)
    assert cli("teach", "bare", "out").refused("--band-centers")


def test_an_envi_library_is_replaced_by_way_of_its_header(truth):
    teach("out", in_rows())
    export("out", "means.sli")
    teach("out", "means.sli", withdraw="rows.csv")
    for file in map(Path, ("means.csv", "means.hdr")):
        file.write_text(file.read_text().replace("water", "sea"))
    classes = teach("out", "means.hdr", replace=True).taught_class_name.values
    assert sorted(classes) == ["clay", "concrete", "grass", "sea"]


def test_apply_says_why_it_leaves_out_sound_bands(truth, cli):
    cube, _ = scene_of(materials(CENTRES))
    cube.to_dataset(name="cube").to_zarr("whole.zarr", consolidated=False)
    segment(cube[..., :30], "part", classes=4, tile_labels=False)
    assert "beyond the taught scene's" in cli("apply", "part", "whole.zarr", "next").err


def test_the_unclassified_row_of_a_table_is_no_class(truth, cli):
    teach("out", in_rows())
    assert cli("export", "out", "a.gpkg", "--map", "answers").refused("only 1 spectral library")
    export("out", "sure.csv", min_confidence=0.9)
    assert sorted(teach("out", "sure.csv").taught_class_name.values) == sorted(NAMES)


def test_the_berlin_library_maps_berlin(tmp_path):
    cube, truth = real_scene("berlin_enmap")
    centres = np.load(shared("scenes/berlin_enmap/wavelengths.npy"))
    segment(cube, tmp_path / "out", tile_labels=False, band_centers=centres)
    library = shared("libraries/berlin/library_berlin.sli")
    found = named(teach(tmp_path / "out", library, field="level_3"))
    expected = np.take(["", "roof", "pavement", "low vegetation", "tree", "soil"], truth)
    assert (found == expected)[truth > 0].mean() >= 0.62
