"""`dlss-dask label` in a real browser. The tests are long, since each start takes seconds."""

import math
import re
import signal
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import rasterio
import xarray as xr
from playwright.sync_api import expect
from scipy import ndimage

import dlss_dask
from dlss_dask.assessing.validation import validation_state
from dlss_dask.store.palette import conventional_shades, rgb
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window
from tests.waiting import HANG_SECONDS, wait_until
from tests.workbench.analyst import analyst_at, serving
from tests.workbench.fields_scene import NAMES, stored

WHOLE = Window(0, 0, 48, 60)
MARKUP = "<img src=x onerror=alert(1)>"
COLORS = {value: conventional_shades(name)[0] for value, name in enumerate(NAMES, 1)}
_CUT_OFF = """() => [...document.querySelectorAll("button, input, select, aside svg, h1, #said")]
  .filter((one) => {
    if (!one.checkVisibility()) return false;
    const box = one.getBoundingClientRect();
    const frame = (one.closest("#classes, #task") ?? document.body).getBoundingClientRect();
    return box.bottom > Math.min(frame.bottom, innerHeight) + 1 || box.right > innerWidth;
  }).map((one) => one.outerHTML)"""


def solid(value):
    return [*rgb(COLORS[value]), 255]


def test_the_guided_queue_by_keyboard_then_validation_and_downloads(store, truth, tmp_path):
    with serving(store) as (process, address), analyst_at(address) as user:
        page, first = user.page, user.asked()
        user.add_classes([*NAMES[:3], MARKUP])
        expect(page.locator("#classes .name")).to_have_text([*NAMES[:3], MARKUP])
        assert (user.asked(), stored(store).labels) == (first, {})

        # One answer colours its own cluster, and not the scene.
        user.press(str(truth[first]))
        name = stored(store).labels[first]
        assert user.text("#said") == f"Stored {name} at row {first[0]}, column {first[1]}."
        expect(page.locator("#coverage")).to_contain_text("no answer yet")
        user.press("Home")
        colors = {one.value: one.color for one in stored(store).registry}
        assert user.color("taught", first) == [*rgb(colors[truth[first]]), 255]
        other = next(at for at in [(6, 8), (6, 25)] if truth[at] != truth[first])
        assert user.color("taught", other) in ([0, 0, 0, 0], [40, 44, 52, 255])
        for _ in range(7):
            user.press(str(truth[user.asked()]))
        asked = user.asked()
        wait_until(lambda: math.dist(user.view()[:2], np.add(asked, 0.5)) < 1)
        expect(page.locator("#coverage")).to_be_hidden()
        expect(page.locator("#likeliest kbd").first).to_have_text(str(truth[asked]))
        expect(page.locator("#convergence .changed")).to_have_count(8)
        expect(page.locator("#agreement")).to_contain_text("100%")

        # Keys that come while the server is held up are all obeyed, in order.
        process.send_signal(signal.SIGSTOP)
        for key in "ssuus":
            page.keyboard.press(key)
        expect(page.locator("#busy")).to_have_text("Working… 4 queued")
        process.send_signal(signal.SIGCONT)
        user.settle()
        assert stored(store).skipped == [asked]
        user.press("u")
        assert user.asked() == asked

        # A name that is typed without n does not skip (s) or undo (u).
        batches = stored(store).batches
        page.keyboard.type("grass under trees")
        expect(page.locator("#said")).to_contain_text("press n first")
        user.push("Validate")
        assert stored(store).batches == batches
        page.fill("#sample-size", "8")
        user.push("Draw a sample")
        assert not page.locator("#map .overlay, #likeliest button").count()
        assert "cluster" not in user.text("#position")
        start = user.asked()
        user.press("s", "u")
        assert user.asked() == start
        for _ in range(8):
            user.press(str(truth[user.asked()]))
        expect(page.locator("#accuracy")).to_contain_text("Overall accuracy 100.0% (")
        expect(page.locator("#accuracy-rows")).to_contain_text(MARKUP)
        assert set(re.findall(r"\d (ha|k?m²)", user.text("#accuracy-rows"))) == {"ha"}
        assert len(validation_state(Result.open(store, "segment")).answers) == 8
        assert len(stored(store).labels) == 8
        user.push("Close")

        user.press("Shift+G")
        user.press(str(truth[user.asked()]))
        user.push("Export")
        with page.expect_download() as download:
            user.push("Map as GeoTIFF, zipped with its class names")
        assert download.value.suggested_filename == "out-map.zip"
        download.value.save_as(tmp_path / "map.zip")
        with rasterio.open(f"zip://{tmp_path}/map.zip!out-map.tif") as exported:
            assert exported.files[-1].endswith("out-map.tif.aux.xml")
            assert (exported.read(1) == truth)[:44].mean() > 0.97
        expect(page.locator("#classes .area").first).to_have_text(re.compile(r"^[\d.]+ ha$"))

        user.add_classes(f"class {letter}" for letter in "abcdefghijklm")
        assert page.locator("#classes li").count() == 17
        assert page.evaluate(_CUT_OFF) == []
        page.set_viewport_size({"width": 2560, "height": 1300})
        box = page.locator("#map").bounding_box()
        assert box["width"] > 1700 and box["height"] > 1200
        user.press(str(truth[last := user.asked()]))
        # This comes last, as the browser's colour picker takes the keys until it has closed.
        batches = stored(store).batches
        page.get_by_label("Colour of water").click()
        user.settle()
        assert stored(store).batches == batches
        page.goto("about:blank")
        process.send_signal(signal.SIGINT)
        assert process.wait(HANG_SECONDS) == 0
    result = xr.open_zarr(store)
    assert result.taught_class_name.values.tolist() == [*NAMES[:3], MARKUP]
    assert result.taught_confidence[last] == 1


def test_drawing_editing_reviewing_and_a_kill(store):
    with serving(store) as (process, address), analyst_at(address) as user:
        page = user.page
        user.push("Brush")
        user.drag((6, 4), (6, 12))
        expect(page.locator("#problem")).to_contain_text("no class yet")
        user.add_classes(NAMES)
        user.press("1", "[")
        user.drag((6, 4), (6, 12))
        assert np.array_equal(
            np.argwhere(stored(store).to_raster(WHOLE))[[0, -1]], [[5, 3], [7, 13]]
        )
        assert user.text("#said") == "Stored a stroke of 33 pixels as water."
        user.press("Shift+P", "2")
        user.click((2, 20), (2, 30), (10, 30), (11, 25))
        user.press("Backspace")
        user.click((10, 20))
        user.press("Enter")
        user.press("Shift+K", "3")
        with page.expect_response(re.compile("tiles/outline/.*cluster=[1-9]")):
            page.mouse.move(*user.on_screen((19, 8)))
        user.settle()
        assert user.color("taught", (19, 8)) is user.color("clusters", (19, 8)) is None
        assert user.color("outline", (6, 42))[3] == 0 < user.color("outline", (6, 25))[3]
        user.click((19, 8))
        assert user.color("outline", (6, 42))[:3] == pytest.approx(solid(3)[:3], abs=3)
        user.push("Click")
        assert user.color("outline", (6, 42)) is None
        user.push("town")
        user.click((19, 25), (20, 27), (6, 57))
        answers = stored(store)
        assert answers.counts == {1: 1, 2: 1, 3: 1, 4: 3}
        assert (answers.to_raster(WHOLE)[3:10, 21:30] == 2).all()
        for pixel, value in {(32, 8): 1, (32, 25): 2, (6, 42): 3, (42, 25): 4}.items():
            assert user.color("taught", pixel) == solid(value)
        for pixel, value in {(6, 8): 1, (6, 25): 2, (20, 27): 4, (6, 57): 4}.items():
            assert user.color("answers", pixel) == solid(value)

        # The eraser takes points and parts of strokes. Undo and redo outlive the page.
        user.click((6, 8))
        user.push("Eraser")
        user.drag((3, 8), (9, 8))
        assert stored(store).to_raster(WHOLE)[6, 6:11].tolist() == [1, 0, 0, 0, 1]
        page.reload()
        user.settle()
        user.press("Control+z", "Control+z")
        assert stored(store).to_raster(WHOLE)[6, 8] == 1
        page.reload()
        user.settle()
        user.push("Redo")
        assert stored(store).to_raster(WHOLE)[6, 8] == 4
        user.press("u")

        # A slip comes first in the review.
        user.press("Shift+C", "1")
        user.click((30, 8), (20, 42), (32, 25))
        page.get_by_role("tab", name="Review").click()
        expect(page.locator("#review li").first).to_contain_text("water: pixel 32, 25")
        user.push("Change to wheat")
        assert stored(store).labels[32, 25] == "wheat"
        page.select_option("#review-class", label="woods")
        expect(page.locator("#review li")).to_have_count(1)
        user.push("Remove")
        assert not stored(store).clusters

        page.get_by_label("Colour of water").fill("#102030")
        user.settle()
        assert user.color("taught", (32, 8)) == [16, 32, 48, 255]
        user.push("Edit water")
        page.keyboard.type("lake 1\n")
        user.settle()
        user.push("Edit town")
        page.select_option("#merge-into", "wheat")
        user.push("Merge")
        user.push("Edit woods")
        user.push("Delete with its answers")
        listed = [(one.name, one.color) for one in stored(store).legend_classes()]
        assert listed == [("lake 1", "#102030"), ("wheat", COLORS[2])]
        expect(page.locator("#classes .answers")).to_have_text(["3", "5"])

        user.press("Shift+B")
        user.drag((34, 3), (34, 12), settle=False)
        expect(page.locator("#said")).to_contain_text("Stored a stroke")
        process.kill()
        process.wait(HANG_SECONDS)
        user.drag((36, 20), (36, 30))
        expect(page.locator("#problem")).to_contain_text("The server did not answer")
        assert user.text("#said") == "Not stored."
        page.goto("about:blank")
        user.errors[:] = [error for error in user.errors if "net::ERR_" not in str(error)]
    assert (dlss_dask.teach(store).taught_confidence[34, 3:13] == 1).all()


def test_looking_around_stores_nothing_and_only_the_page_is_served(store):
    dlss_dask.teach(store, {(6, 8): "water", (6, 25): "wheat", (32, 8): "water"})
    with serving(store) as (process, address), analyst_at(address) as user:
        page = user.page
        page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        user.push("Inspect")
        user.click((10, 20))
        expect(page.locator("#position")).to_contain_text(
            "row 10, column 20 · x 500615.0, y 4999685.0"
        )
        expect(page.locator("#spectrum-title")).to_contain_text("row 10, column 20")
        expect(page.locator("#spectrum-source")).to_contain_text("from the input")
        page.click("#copy")
        expect(page.locator("#said")).to_contain_text("Copied")
        copied = page.evaluate("navigator.clipboard.readText()").split(",")
        assert list(map(float, copied)) == pytest.approx([45.15064, 15.00782], abs=1e-4)
        page.get_by_label("Plot water").check()
        for kind in ("own", "mean", "spread"):
            expect(page.locator(f"#spectra .{kind}")).to_have_count(1)
        ticks = page.locator("#spectra .bottom text").all_text_contents()
        assert ticks == ["500", "1000", "1500", "2000"]

        colors = [user.color("image", (6, 25))]
        for change in (
            lambda: page.select_option("#composite", "True colour"),
            lambda: page.select_option("#composite", "Colour infrared"),
            lambda: (page.get_by_label("Red", exact=True).fill("2100"), user.press("Enter")),
            lambda: page.select_option("#stretch", "0"),
        ):
            with page.expect_response("**/tiles/image/**"):
                change()
            user.settle()
            colors.append(user.color("image", (6, 25)))
        assert len(set(map(tuple, colors))) == 5
        assert page.get_by_label("Red", exact=True).input_value() == "2200"
        assert user.color("image", (46, 58))[3] == 0
        page.reload()
        user.settle()
        assert user.color("image", (6, 25)) == colors[-1]
        assert page.input_value("#composite") == "Your three"
        user.push("Inspect")

        user.press("Shift+U", "Shift+M")
        assert user.color("taught", (6, 8)) is None
        assert user.color("uncertainty", (6, 8))[3] == 0 < user.color("uncertainty", (19, 25))[3]
        page.get_by_label("Uncertainty opacity").fill("30")
        expect(page.locator("#map .uncertainty")).to_have_css("opacity", "0.3")
        user.click((10, 20))
        page.keyboard.down("Space")
        expect(page.locator("#map .uncertainty canvas").first).to_be_hidden()
        page.keyboard.up("Space")
        expect(page.locator("#map .uncertainty canvas").first).to_be_visible()

        before = page.get_attribute("#map", "data-view"), user.view()
        page.mouse.wheel(0, -200)
        expect(page.locator("#map")).not_to_have_attribute("data-view", before[0])
        assert user.view()[2] > before[1][2]
        for tool, button in (("Brush", "right"), ("Click", "left")):
            user.press("Home")
            user.push(tool)
            user.drag((20, 30), (20, 20), button)
            assert user.view()[1] > before[1][1] + 9
        assert stored(store).batches == 1

        parts = urlsplit(address)

        def status(method, path, **headers):
            connection = HTTPConnection(parts.netloc)
            connection.request(method, path, headers=headers)
            return connection.getresponse().status

        sockets = psutil.Process(process.pid).net_connections()
        assert [one.laddr.ip for one in sockets if not one.raddr] == ["127.0.0.1"]
        assert status("GET", f"/state?{parts.query}") == 200
        paths = ["/", "/state?token=%C3%A9", "/static/label.js", "/static/wrong/page/label.js"]
        paths += ["/tiles/clusters/0/0/0", "/bench/summary", "/download/map.tif"]
        assert {status("GET", path) for path in paths} == {403}
        assert status("POST", f"/undo?{parts.query}", Origin="http://example.test") == 403
        assert status("GET", f"/state?{parts.query}", Host=f"example.test:{parts.port}") == 403


def test_novel_pixels_the_context_switch_and_named_bands(segmented, truth, tmp_path):
    cube, store = segmented[1][:44, :, [0, 2, 4, 7, 10, 11]], tmp_path / "named"
    names = ["SR_B1", "SR_B2", "SR_B3", "SR_B4", "SR_B5", MARKUP + " B7"]
    scene = xr.DataArray(cube, dims=("y", "x", "band"), coords={"band_name": ("band", names)})
    dlss_dask.segment(scene, store, classes=4, tile_labels=False)
    known = [(6, 8), (32, 8), (4, 4), (6, 25), (32, 25), (4, 22)]
    dlss_dask.teach(store, {at: NAMES[truth[at] - 1] for at in known})
    with serving(store) as (_, address), analyst_at(address) as user:
        page = user.page
        shown = page.locator("#bands option:checked")
        expect(shown).to_have_text(["SR_B5 (no. 4)", "SR_B4 (no. 3)", "SR_B3 (no. 2)"])
        page.select_option("#composite", "True colour")
        page.get_by_label("Blue", exact=True).select_option(index=5)
        expect(shown).to_have_text(["SR_B3 (no. 2)", "SR_B2 (no. 1)", f"{names[5]} (no. 5)"])

        assert truth[user.asked()] > 2 and "Unlike anything taught" in user.text("#hint")
        expect(page.locator("#position")).to_contain_text("unlike anything taught")
        expect(page.locator("#novel")).to_contain_text("of the scene is unlike anything taught")
        user.push("Show it")
        assert [user.color("novelty", at)[3] for at in [(8, 10), (19, 8)]] == [0, 255]
        assert not page.evaluate(_CUT_OFF)

        page.uncheck("#context")
        user.settle()
        assert not stored(store).context
        user.press("u")
        assert user.text("#said") == "Undid: switching context off."
        expect(page.locator("#context")).to_be_checked()

        user.add_classes(NAMES[2:])
        user.press("Shift+C", "3", "Home")
        user.click((19, 8), (6, 42))
        user.press("4")
        user.click((19, 25), (42, 25))
        expect(page.locator("#novel")).to_be_hidden()
        assert user.color("novelty", (21, 10))[3] == 0


def test_answers_for_another_input_are_warned_of_while_they_stand(store, segmented):
    dlss_dask.teach(store, {(6, 8): "water", (6, 25): "wheat"})
    dlss_dask.segment(segmented[1][::-1], store, classes=4, tile_labels=False, overwrite=True)
    with serving(store) as (_, address), analyst_at(address) as user:
        warning = user.page.locator("#other-input")
        expect(warning).to_be_visible()
        expect(warning).to_contain_text("2 answers were given for another input")
        assert not user.page.evaluate(_CUT_OFF)
        user.push("Undo")
        expect(warning).to_be_hidden()
        user.push("Redo")
        expect(warning).to_be_visible()
        user.push("Hide")
        user.press("s")
        expect(warning).to_be_hidden()


def test_a_cluster_shows_its_nearest_library_spectra(store, tmp_path):
    means = xr.open_zarr(store).class_spectrum.values
    rows = [[f"b{n}" for n in range(means.shape[1])], *means.astype(str)]
    lines = (
        ",".join([name, *row]) for name, row in zip(["class", MARKUP, *NAMES], rows, strict=False)
    )
    (tmp_path / "library.csv").write_text("\n".join(lines))
    dlss_dask.teach(store, tmp_path / "library.csv")
    pixel = np.argwhere(
        ndimage.binary_erosion(xr.open_zarr(store).labels.values == 1, iterations=3)
    )[0]
    with serving(store) as (_, address), analyst_at(address) as user:
        user.press("Shift+X")
        user.click(pixel)
        expect(user.page.locator("#nearest")).to_contain_text(f"cluster 1: {MARKUP} 0.0°")
        assert not user.page.evaluate(_CUT_OFF)
