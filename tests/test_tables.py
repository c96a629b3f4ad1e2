"""Results that a notebook shows as tables are still the dicts that they were."""

import json
import pickle
from xml.etree import ElementTree

import pytest
import xarray as xr
from IPython.lib.pretty import pretty

import dlss_dask
from tests.scenes import fields

CUBE, TRUTH = fields()
NAMES = {1: "<script>a</script>", 2: "b & c", 3: "$d$", 4: "e"}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    store = tmp_path_factory.mktemp("tables") / "<i>out"
    dlss_dask.segment(CUBE, store, classes=4)
    return dlss_dask.teach(store, lambda row, col: NAMES[TRUTH[row, col]], count=12)


CALLS = {
    "info": dlss_dask.info,
    "legend": dlss_dask.legend,
    "score": lambda result: dlss_dask.score(result, TRUTH, legend=NAMES),
    "plan": lambda _: dlss_dask.plan(CUBE),
    "info of a scene": lambda _: dlss_dask.info(CUBE),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_dict_with_a_table(result, name):
    found = CALLS[name](result)
    plain = dict(found)
    assert found == plain and (repr(found), json.dumps(found)) == (repr(plain), json.dumps(plain))
    assert pickle.loads(content := pickle.dumps(found)) == plain and b"tables" not in content[:60]
    page = ElementTree.fromstring(found._repr_html_().replace("<br>", "<br/>"))
    tags = {"div", "p", "br", "table", "thead", "tbody", "tr", "th", "td", "span"}
    assert {"table"} <= {one.tag for one in page.iter()} <= tags
    if name in ("info", "legend", "score"):
        assert all(one in "".join(page.itertext()) for one in NAMES.values())
    assert len(pretty(found).splitlines()) < 40
    found.clear()
    found["mine"] = "<b>"
    assert "&lt;b&gt;" in found._repr_html_()


def test_the_table_has_the_scores(result):
    scores = dlss_dask.score(result, TRUTH)
    assert f">{scores['labels']['oa']:.3f}</td>" in scores._repr_html_()


def test_info_takes_a_result_but_a_converted_scene_stays_a_scene(result, tmp_path):
    store = result.encoding["source"]
    assert dlss_dask.info(result) == dlss_dask.info(xr.open_zarr(store)) == dlss_dask.info(store)
    assert dlss_dask.info(dlss_dask.convert(CUBE, tmp_path / "cube"))["kind"] == "cube"
