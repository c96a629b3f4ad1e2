"""XML and JSON that would take long or much memory are refused by a named limit."""

import json
import string

import pytest

from dlss_dask import InputError
from dlss_dask.labels.files.label_files import read_records
from dlss_dask.readers.products.provider_xml import parse_xml
from dlss_dask.storage.location import Location

POINT = "<Point><coordinates>1,2</coordinates></Point>"
TAG = "<a " + " ".join(f'{letter}=""' for letter in string.ascii_lowercase) + "/>"
REFUSED = {
    "deep.kml": (lambda: f"<kml>{'<Placemark>' * 300}{'</Placemark>' * 300}</kml>", "256 levels"),
    "inner.kml": (lambda: "<kml><Placemark><Placemark/></Placemark></kml>", "within placemarks"),
    "wide.kml": (lambda: f"<kml>{TAG * 300_000}</kml>", "8,000,000"),
    "deep.geojson": (lambda: '{"features":' + "[" * 300 + "]" * 300 + "}", "256 levels"),
    "many.geojson": (lambda: '{"features":[' + "0," * 1_500_000 + "0]}", "1,500,000"),
    "deep.xml": (lambda: "<a>" * 300 + "</a>" * 300, "256 levels"),
    "wide.xml": (lambda: f"<a>{TAG * 75_000}</a>", "2,000,000"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_limit_is_named(tmp_path, name):
    content, limit = REFUSED[name]
    (tmp_path / name).write_text(content())
    with pytest.raises(InputError, match=limit):
        (parse_xml if name.endswith(".xml") else read_records)(Location.of(tmp_path / name))


def test_brackets_and_tags_in_text_are_text(tmp_path):
    name = '\\"[{' * 300 + "<!DOCTYPE html>" + "<td>" * 300 + "\\"
    point = {"type": "Point", "coordinates": [1, 2]}
    feature = {"type": "Feature", "properties": {"name": name}, "geometry": point}
    (tmp_path / "a.geojson").write_text(json.dumps({"features": [feature] * 2}))
    mark = f"<Placemark><name><![CDATA[{name}]]></name>{POINT}</Placemark>"
    (tmp_path / "a.kml").write_text(f"<kml><Folder>{mark * 2}</Folder></kml>")
    for file in tmp_path.iterdir():
        assert [one.cells["name"] for one in read_records(Location.of(file)).records] == [name] * 2
