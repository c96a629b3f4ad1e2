from dataclasses import replace

import pytest

from dlss_dask import segment
from dlss_dask.labels.label_rules import LabelRules
from dlss_dask.labels.parsed_labels import parse_labels
from dlss_dask.store.result import Result
from tests.scenes import fields
from tests.writers import geotiff


@pytest.fixture(scope="package")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("given")
    segment(geotiff(folder / "a.tif", fields()[0]), folder / "out", classes=4)
    return Result.open(folder / "out", "segment")


@pytest.fixture
def read(result, tmp_path, monkeypatch):
    """Reads for that store, with other attributes if given. Its last pixel is nodata."""
    monkeypatch.chdir(tmp_path)

    def valid(pixels):
        return (pixels != (47, 59)).any(axis=1)

    def given(answers, field=None, rules=None, **attrs):
        changed = replace(result, attrs=result.attrs | attrs)
        return parse_labels(answers, changed, valid, field, rules=rules or LabelRules())

    return given
