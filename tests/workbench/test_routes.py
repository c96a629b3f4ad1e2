"""The page's server, without a browser."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from scipy import ndimage

import dlss_dask
from dlss_dask.active.novelty import NOVEL
from dlss_dask.delivering.figures.preview import Preview
from dlss_dask.store.palette import colorize
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.library_examples import LibraryExamples
from dlss_dask.tiling import Window
from dlss_dask.workbench.bench import Workbench
from dlss_dask.workbench.downloads import FILES
from dlss_dask.workbench.edits import strokes
from dlss_dask.workbench.rendering import overviews
from dlss_dask.workbench.rendering.map_tiles import Composite
from dlss_dask.workbench.rendering.overviews import LRUCache
from dlss_dask.workbench.routes import make_app
from tests.workbench.fields_scene import NAMES, stored, write_scene

FOUR = dict(zip([(6, 8), (6, 25), (19, 8), (19, 25)], NAMES, strict=True))


@pytest.fixture
def connect():
    benches = []

    def to(store):
        benches.append(Workbench(Result.open(store, "segment")))
        client = make_app(benches[-1], "secret").test_client()

        def call(path, body=None, status=200):
            headers = {"X-Token": "secret", "Host": "127.0.0.1:1"}
            method = "GET" if body is None else "POST"
            with client.open(path, method=method, json=body, headers=headers) as reply:
                assert reply.status_code == status, reply.data
                return reply.json if reply.is_json else reply.data

        return call

    yield to
    for bench in benches:
        bench.downloads.close()


def picture(content):
    return np.array(Image.open(io.BytesIO(content)))


def taught_picture(store):
    colors = {one.value: one.color for one in stored(store).registry}
    return colorize(xr.open_zarr(store).taught_labels.values, colors)


def test_port_80_is_left_out_of_the_host(store):
    bench = Workbench(Result.open(store, "segment"))
    client = make_app(bench, "secret").test_client()
    for host, status in {"127.0.0.1": 200, "localhost": 200, "localhost.example": 403}.items():
        headers = {"X-Token": "secret", "Host": host, "Origin": f"http://{host}"}
        assert client.get("/", headers=headers).status_code == status
    bench.downloads.close()


def test_the_released_routes(store, connect):
    call = connect(store)
    first = call("/state")
    assert first.keys() == {
        *("shape", "scene", "map", "answers", "can_undo", "axis", "positions", "classes"),
        *("query", "problem"),
    }
    assert first["query"].keys() == {"row", "col", "close_up", "spectrum"}
    assert "nothing to undo" in call("/undo", {}, 400)["problem"]
    sent = {"row": first["query"]["row"], "col": first["query"]["col"], "label": "water"}
    second = call("/answer", sent)
    assert (second["answers"], second["can_undo"]) == (1, True)
    assert second["classes"][0].keys() == {"name", "color", "answers", "spectrum"}
    assert "no longer the query" in call("/answer", sent, 400)["problem"]
    assert call("/undo", {})["query"] == first["query"]
    assert not stored(store).labels


def test_bad_requests_say_why_and_store_nothing(store, connect):
    dlss_dask.teach(store, FOUR)
    call, brush = connect(store), {"action": "brush", "label": "water", "size": 1}
    for body, words in [
        ([], "JSON object"),
        ({"action": "burn"}, "action must be"),
        (brush | {"path": [[1, "a"]]}, "each a row and column"),
        (brush | {"path": [[1, float("nan")]]}, "each a row and column"),
        (brush | {"path": [[-50, -50]]}, "no pixel of the scene"),
        (brush | {"path": [[46, 58]]}, "nodata"),
        (brush | {"path": [[1, 1]], "size": 10**6}, "size must be"),
        (brush | {"path": [[1, 1]], "label": "sea"}, "no class 'sea'"),
        (brush | {"action": "polygon", "path": [[1, 1], [2, 2], [3, 3]]}, "no pixel"),
        ({"action": "point", "label": "water", "row": 48, "col": 0}, "row must be"),
        ({"action": "cluster", "label": "water", "row": 46, "col": 58}, "has no data"),
        ({"action": "answer", "label": "water", "row": 6, "col": 8}, "no longer the query"),
        ({"action": "rename", "label": "water", "name": "Wheat"}, "Merge the two"),
        ({"action": "recolor", "label": "water", "color": "<b>"}, "<b>"),
        ({"action": "add", "name": "?"}, "means a skip"),
        ({"action": "remove", "id": "gone"}, "gone already"),
        ({"action": "redo"}, "nothing to redo"),
    ]:
        assert words in call("/bench/act", body, 400)["problem"]
    for path in (
        "/tiles/taught/0/1/0",
        "/tiles/taught/99/0/0",
        "/tiles/image/0/0/0",
        "/download/x",
    ):
        assert call(path, status=400)["problem"]
    assert "Nothing" in call("/bench/act", brush | {"action": "erase", "path": [[1, 1]]})["said"]
    assert stored(store).batches == 1


def test_tiles_show_what_the_store_gets_and_all_exports_work(store, connect):
    dlss_dask.teach(store, FOUR)
    call = connect(store)
    call("/bench/summary")
    call("/tiles/taught/0/0/0")
    call("/bench/act", {"action": "brush", "label": "town", "path": [[3, 3], [3, 40]], "size": 3})
    call("/bench/summary")
    draft, full = (picture(call(f"/tiles/taught/0/0/0{q}"))[:48, :60] for q in ("?draft", ""))
    for file in (*FILES, "map.tif"):
        assert call("/bench/export", {"file": file})["said"] == f"Exported out-{file}."
        assert call(f"/download/{file}")
    assert np.array_equal(full, taught_picture(store))
    with zipfile.ZipFile(io.BytesIO(call("/download/map.zip"))) as archive:
        assert b"wheat" in archive.read("out-map.tif.aux.xml")
    assert (draft == full).all(axis=2).mean() > 0.7
    assert picture(call("/tiles/answers/-3/0/0"))[0, :5, 3].all()
    areas = call("/bench/saved")["areas"].values()
    assert sum(one["m2"] for one in areas) == pytest.approx(900 * (48 * 60 - 20))


def test_tiles_and_the_store_follow_the_context_switch(store, connect):
    dlss_dask.teach(store, {(6, 8): "water", (32, 8): "water", (6, 25): "wheat", (32, 25): "wheat"})
    call, seen = connect(store), []
    for body, context in [({"action": "context", "on": False}, False), ({"action": "undo"}, True)]:
        call("/tiles/taught/0/0/0")
        call("/bench/act", body)
        assert call("/bench/summary")["context"] is context
        taught, novel = (
            picture(call(f"/tiles/{n}/0/0/0"))[:48, :60] for n in ("taught", "novelty")
        )
        call("/bench/export", {"file": "classes.csv"})
        seen.append(xr.open_zarr(store).novelty.values)
        assert np.array_equal(novel[..., 3] > 0, seen[-1] > NOVEL) and novel.any()
        solid = (taught[..., 3] == 255) & (taught[..., 0] != 40)  # not hatched
        assert np.array_equal(taught[solid], taught_picture(store)[solid]) and solid.any()
    assert not np.allclose(*seen, equal_nan=True)
    assert "true or false" in call("/bench/act", {"action": "context", "on": "no"}, 400)["problem"]


def test_an_outline_crosses_tiles_unbroken(store, connect):
    call, labels = connect(store), xr.open_zarr(store).labels.values
    cluster = labels[19, 8]
    tiles = [
        [picture(call(f"/tiles/outline/4/{x}/{y}?cluster={cluster}")) for x in range(3)]
        for y in range(2)
    ]
    found = np.vstack([np.hstack(row) for row in tiles])
    inside = (labels == cluster).repeat(16, axis=0).repeat(16, axis=1)
    edge = inside & ~ndimage.minimum_filter(inside, 3)
    assert np.array_equal((found == [255, 225, 77, 255]).all(axis=2), edge[:512, :768])


def test_the_composite_outlasts_the_server(store, connect):
    call, chosen = connect(store), {"bands": [11, 0, 3], "clip": 0.5}
    call("/bench/composite", chosen)
    for wrong in ({"bands": [12, 0, 0]}, {"bands": 3}, {"clip": "x"}):
        assert call("/bench/composite", chosen | wrong, 400)["problem"]
    assert connect(store)("/bench/facts")["chosen_composite"] == chosen
    (file,) = store.rglob("composite-1.json")
    for damage in (b"", b"[]", b"\xff", b'{"bands": [1, 2, 99], "clip": 2}'):
        file.write_bytes(damage)
        assert connect(store)("/bench/facts")["chosen_composite"] is None


def test_the_accuracy_names_no_flag(store, truth, connect):
    dlss_dask.teach(store, FOUR)
    call = connect(store)
    call("/bench/validation", {"action": "draw", "count": 8})
    while pixel := call("/bench/validation")["next"]:
        sent = {"row": pixel[0], "col": pixel[1], "label": NAMES[truth[*pixel] % len(NAMES)]}
        call("/bench/validation", sent | {"action": "answer"})
    notes = " ".join(call("/bench/accuracy")["notes"])
    assert "swapped names" in notes and "legend" not in notes


def test_undo_and_redo_follow_from_the_log(store, connect):
    def act(**body):
        return connect(store)("/bench/act", body)["said"]  # each time from a new server

    act(action="add", name="water")
    for row in (1, 2):
        act(action="point", label="water", row=row, col=1)
    for action, rows in [("undo", [1]), ("undo", []), ("redo", [1]), ("undo", []), ("redo", [1])]:
        act(action=action)
        assert [row for row, _ in stored(store).labels] == rows
    assert connect(store)("/bench/summary")["redo"] == "click (water)"
    act(action="point", label="water", row=3, col=1)
    assert connect(store)("/bench/summary")["redo"] is None


def test_the_inputs_spectrum_is_shown_only_while_it_is_the_same(tmp_path, connect):
    cube, _ = write_scene(tmp_path)
    file, store = tmp_path / "scene.img", tmp_path / "out"
    dlss_dask.segment(file, store, window="5:40,10:50", bands="2-9", tile_labels=False)

    def probe():
        return connect(store)("/bench/pixel?row=1&col=2")

    assert (probe()["source"], probe()["spectrum"]) == ("from the input", [*cube[6, 12, 2:10]])
    (cube + 500).tofile(file)
    assert probe()["source"] == "rebuilt from the store, as the input has changed"
    file.unlink()
    assert "out of reach" in probe()["source"]
    assert probe()["spectrum"] == pytest.approx(cube[6, 12, 2:10], rel=0.02)


def test_an_applied_store_shows_the_classes_it_came_with(segmented, store, connect, tmp_path):
    dlss_dask.teach(store, FOUR)
    dlss_dask.apply(store, segmented[0].with_name("scene.img"), tmp_path / "new")
    call = connect(tmp_path / "new")
    call("/bench/act", {"action": "point", "label": "water", "row": 1, "col": 1})
    summary = call("/bench/summary?query")
    assert [one["name"] for one in summary["classes"] if one["pixels"]] == NAMES
    assert all(one["covered"] for one in summary["clusters"])
    assert call("/bench/review")["total"] == call("/state")["answers"] == 1


def test_overviews_are_the_pixels_own_views_and_are_kept(store, monkeypatch):
    for name, value in {"_PIECE": 16, "_STORED_FROM": 1}.items():
        monkeypatch.setattr(overviews, name, value)
    scene = AnsweredScene(Result.open(store, "segment"))
    at = overviews.Lattice(Window(5, 2, 43, 57), 4)
    for _ in range(2):
        viewed = overviews.Overviews(scene.result, scene.reader).coarse(at, 2)
        monkeypatch.setattr(overviews.Overviews, "_view", None)  # now it must come from the store
        wanted = scene.reader.descriptors(8 * np.argwhere(viewed.valid) + [5, 2])
        assert not viewed.valid.all()
        assert np.allclose(viewed.descriptors().features, wanted.features, rtol=2e-3, atol=1e-3)


def test_three_bands_are_those_of_the_whole_spectrum(store):
    preview = Preview(Result.open(store, "segment"), 100)
    wanted = preview.mnf.spectra(preview.features)[..., [7, 2, 7]]
    found = Composite(preview).channels(preview.features, [7, 2, 7])
    assert np.allclose(found, wanted, equal_nan=True)


def test_strokes_cover_the_pixels_near_their_path(monkeypatch):
    monkeypatch.setattr(strokes, "_AT_ONCE", 30)
    rows, cols = np.indices((20, 20))
    near = np.hypot(rows - 2, np.maximum(np.abs(cols - 7) - 3, 0)) <= 3.5
    assert np.array_equal(
        strokes.brush_area([[2, 4], [2, 10]], 7, (20, 20)).pixels(), np.argwhere(near)
    )
    assert strokes.brush_area([[3.9, 4.1]], 1, (20, 20)).pixels().tolist() == [[3, 4]]
    crossed = strokes.polygon_area([[0, 0], [10, 10], [0, 10], [10, 0]], (20, 20))
    assert crossed.holds(np.array([[5, 1], [5, 8], [1, 5]])).tolist() == [True, True, False]


def test_the_cache_drops_what_was_used_longest_ago():
    cache = LRUCache(250)
    for key in "abac":
        cache.get_or_compute(key, lambda: {"values": np.zeros(100, np.uint8)})
    assert [cache.get(key) is not None for key in "abc"] == [True, False, True]


def test_the_wheel_holds_the_page(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    root = Path(__file__).parents[2]
    (wheel,) = WheelBuilder(str(root)).build(directory=str(tmp_path), versions=["standard"])
    folders = (root / "dlss_dask/workbench" / name for name in ("static", "templates"))
    wanted = {file.relative_to(root).as_posix() for folder in folders for file in folder.iterdir()}
    with zipfile.ZipFile(wheel) as archive:
        assert wanted <= set(archive.namelist())


def test_the_nearest_spectra_are_kept_until_their_classes_change(
    store, connect, tmp_path, monkeypatch
):
    means = xr.open_zarr(store).class_spectrum.values.astype(str)
    rows = [
        ["class", *(f"b{n}" for n in range(means.shape[1]))],
        ["a", *means[0]],
        ["b", *means[1]],
    ]
    (tmp_path / "library.csv").write_text("\n".join(map(",".join, rows)))
    dlss_dask.teach(store, tmp_path / "library.csv")
    find, calls = LibraryExamples.nearest_spectra, []
    monkeypatch.setattr(LibraryExamples, "nearest_spectra", lambda *a: calls.append(a) or find(*a))
    call = connect(store)

    def nearest_after(**action):
        call("/bench/act", action)
        return [one["class"] for one in call("/bench/summary")["clusters"][0]["nearest"]]

    assert nearest_after(action="point", row=6, col=8, label="a") == ["a", "b"]
    assert nearest_after(action="point", row=6, col=25, label="b") == ["a", "b"]
    assert len(calls) == 1
    assert nearest_after(action="rename", label="a", name="c") == ["c", "b"]
    assert nearest_after(action="merge", label="b", into="c") == ["c", "c"]
    assert nearest_after(action="undo") == ["c", "b"]
    assert nearest_after(action="delete", label="c") == ["b"]
