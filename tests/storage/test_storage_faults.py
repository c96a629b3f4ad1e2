"""Storage that refuses, fails or takes names literally never yields a wrong map."""

import json
import random
import socket
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dlss_dask
from dlss_dask import InputError, RunError, SceneDLSS, export, segment, teach
from dlss_dask.storage.location import Location
from dlss_dask.store.manifest import is_taught
from tests import writers
from tests.s3_server import KINDS
from tests.scenes import fields

CUBE = fields((12, 16), size=(6, 8), bands=4)[0]
ANSWERS = {(1, 1): 1, (1, 12): 2, (9, 1): 3}


def labels(classes):
    return SceneDLSS(classes).fit_predict(CUBE)


def test_paths_are_literal(at, s3):
    segment(CUBE, f"{at}/run1.zarr", classes=4, storage_options=s3)
    before = (at / "run1.zarr").files()
    for classes in (4, 2):
        result = segment(CUBE, f"{at}/run[1].zarr", classes=classes, storage_options=s3)
        np.testing.assert_array_equal(result.labels, labels(classes))
    assert (at / "run1.zarr").files() == before


@pytest.mark.parametrize("name", ["site[2024]", "a*", "a?", "a::b", "50% #1"])
def test_odd_names_are_only_names(at, s3, name):
    for root in (".", at) if "::" not in name else (".",):
        odd, plain = (Location.of(f"{root}/{own}", s3) for own in (name, "ab"))
        for folder in (odd, plain):
            (folder / "sub/file").write(b"kept")
        assert odd.files() == {"sub/file": 4} and odd.entries() == ["sub"] and odd.name == name
        odd.remove()
        assert not odd.exists() and (plain / "sub/file").read() == b"kept"
    for classes in (4, 2):
        assert segment(CUBE, f"{name}/out", classes=classes).labels.max() == classes


@pytest.mark.slow
def test_no_result_depends_on_a_delete(at, s3, s3_server):
    store = {"store": f"{at}/out", "storage_options": s3}
    other = CUBE[::-1, :12, :3]
    with s3_server.failing(lambda kind, _: kind == "DELETE" and 403):
        for classes in (4, 2, 4):
            result = segment(writers.geotiff("a.tif", CUBE), classes=classes, **store)
            np.testing.assert_array_equal(result.labels, labels(classes))
            assert result.sizes["class"] == classes
        teach(answers=ANSWERS, **store)
        segment(other, classes=2, tile=6, overwrite=True, **store)
    result = xr.open_zarr(**store)
    np.testing.assert_array_equal(result.labels, SceneDLSS(2, tile=6).fit_predict(other))
    assert not {"x", "spatial_ref", "taught_labels"} & set(result.variables)


def test_a_failed_look_up_is_not_absence(at, s3, s3_server):
    segment(CUBE, "out")
    scene = at / "scene.tif"
    scene.write(content := Path(writers.geotiff("a.tif", CUBE)).read_bytes())
    for status in (403, 503):
        with (
            s3_server.failing(lambda kind, _, status=status: kind == "HEAD" and status),
            pytest.raises((InputError, RunError), match="Cannot look up"),
        ):
            export("out", scene.url, storage_options=s3)
    assert scene.read() == content


def test_stale_overviews_that_cannot_be_deleted(at, s3, s3_server):
    segment(CUBE, "out")
    (at / "map.tif.ovr").write(b"old")
    with (
        s3_server.failing(lambda kind, _: kind == "DELETE" and 403),
        pytest.raises(InputError, match="old classes"),
    ):
        export("out", f"{at}/map.tif", storage_options=s3)


def test_a_bucket_that_hides_its_listing_is_still_read(at, s3, s3_server):
    """Without the right to list, S3 answers 403 for every key that is absent."""
    (at / "a.tif").write(Path(writers.geotiff("a.tif", CUBE)).read_bytes())
    with s3_server.failing(lambda _, key: not key.endswith("/a.tif") and 403):
        assert dlss_dask.info(f"{at}/a.tif", storage_options=s3)["shape"] == [12, 16, 4]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_sidecar_that_cannot_be_fetched_is_not_left_out(at, s3, s3_server):
    writers.geotiff("a.tif", CUBE, transform=None, crs=None)
    (at / "a.tif").write(Path("a.tif").read_bytes())
    sidecar = at / "a.tif.aux.xml"
    content = b"<PAMDataset><GeoTransform>0,30,0,0,0,-30</GeoTransform></PAMDataset>"
    sidecar.write(content)
    assert dlss_dask.open_cube(f"{at}/a.tif", storage_options=s3).x[0] == 15
    sidecar.write(content + b"\n")  # or else what was fetched before would serve
    for failing in ("HEAD", "GET"):
        with (
            s3_server.failing(
                lambda *asked, own=failing: asked[0] == own and ".xml" in asked[1] and 503
            ),
            pytest.raises(RunError, match="once the storage answers"),
        ):
            dlss_dask.open_cube(f"{at}/a.tif", storage_options=s3)


def test_folder_markers_block_nothing(at, s3, bucket):
    for marker in ("out/", "out/_leases/", "out/_answers_$folder$", "out"):
        bucket.call_s3("put_object", Bucket="my-bucket", Key=f"{at.name}/{marker}")
    assert segment(CUBE, f"{at}/out", classes=4, storage_options=s3).labels.max() == 4


def test_an_outage_is_exit_1_and_a_refusal_exit_2(cli, at, s3, s3_server):
    np.save("cube.npy", CUBE)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        unreachable = s3 | {"endpoint_url": f"http://127.0.0.1:{closed.getsockname()[1]}"}
        for paths in ((f"{at}/in.npy", "out"), ("cube.npy", f"{at}/out")):
            for options, status, exit_status in ((unreachable, 0, 1), (s3, 503, 1), (s3, 403, 2)):
                with s3_server.failing(lambda *_, status=status: status):
                    ran = cli("segment", *paths, "--storage-options", json.dumps(options))
                assert ran.status == exit_status and ran.err.count("error: ") == 1, ran.err


class Story:
    """`segment`, `teach` and `export` on S3. Each step checks its own result."""

    def __init__(self, at, s3):
        self.at, self.s3, self.store = at, s3, {"store": f"{at}/out", "storage_options": s3}
        segment(writers.geotiff("a.tif", CUBE), "local", classes=3)
        self.expected = teach("local", ANSWERS).load()
        (at / "a.tif").write(Path("a.tif").read_bytes())

    def segment(self):
        segment(f"{self.at}/a.tif", classes=3, **self.store)

    def teach(self):
        teach(answers=ANSWERS, **self.store)

    def export(self):
        export(path=f"{self.at}/map.tif", **self.store)

    def check(self, step):
        if step == "export":
            found = dlss_dask.open_cube(f"{self.at}/map.tif", storage_options=self.s3)
            np.testing.assert_array_equal(found[..., 0], self.expected.taught_labels)
            np.testing.assert_array_equal(found.x, self.expected.x)
            return
        names = ["labels", "class_pixels"] if step == "segment" else ["taught_labels"]
        found = xr.open_zarr(**self.store)
        assert found.attrs["status"] == "complete"
        assert set(self.expected.variables) - set(found.variables) <= (
            {name for name in self.expected.variables if is_taught(name) and step == "segment"}
        )
        xr.testing.assert_equal(found[names], self.expected[names])


_requests = {}


def requests_in(step, at, s3_server):
    """How many requests of each kind a step makes when nothing fails."""
    if not _requests:
        story = Story(at / "counted", s3_server.options)
        for name in ("segment", "teach", "export"):
            s3_server.requests.clear()
            getattr(story, name)()
            _requests[name] = s3_server.requests.copy()
    return _requests[step]


@pytest.mark.slow
@pytest.mark.parametrize("for_good", [False, True], ids=["once", "for good"])
@pytest.mark.parametrize("kind", KINDS)
def test_any_request_may_fail(at, s3, s3_server, kind, for_good, pytestconfig):
    draw = random.Random(f"{kind} {for_good} {pytestconfig.getoption('fault_seed')}")
    totals = {
        step: requests_in(step, at, s3_server)[kind] for step in ("segment", "teach", "export")
    }
    story = Story(at, s3)
    for step, total in totals.items():
        first, seen, status = draw.randrange(max(total, 1)), count(), draw.choice([403, 500, 503])

        def fault(own, _, first=first, seen=seen, status=status):
            number = next(seen) if own == kind else -1
            return (number >= first if for_good else number == first) and status

        try:
            with s3_server.failing(fault):
                getattr(story, step)()
        except (InputError, RunError) as error:
            assert "my-bucket" in str(error) and s3["secret"] not in str(error)
            getattr(story, step)()
        story.check(step)
