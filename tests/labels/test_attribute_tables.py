"""Which value each row of a raster attribute table names."""

import numpy as np
import pytest

from dlss_dask.labels.files.category_names import raster_categories
from dlss_dask.readers.detect import read_any
from dlss_dask.readers.request import Request
from tests.writers import geotiff

NAMES = ("class", 2, 0, ["water", "wood", "crop"])
BY_VALUE = {1: "water", 2: "wood", 5: "crop"}
BY_ROW = {0: "water", 1: "wood", 2: "crop"}
TABLES = {
    "terra": ([("ID", 0, 0, [1, 2, 5]), NAMES], "", BY_VALUE),
    "any first column": ([("lc", 1, 0, [1.0, 2.0, 5.0]), NAMES], "", BY_VALUE),
    "after the names": ([NAMES, ("Code", 0, 0, [1, 2, 5])], "", BY_VALUE),
    "arcgis": ([("ID", 0, 0, [0, 1, 2]), ("Value", 0, 0, [1, 2, 5]), NAMES], "", BY_VALUE),
    "numbered class": ([("class", 0, 0, [1, 2, 5]), ("name", *NAMES[1:])], "", BY_VALUE),
    "ranges": (
        [("from", 0, 3, [1, 2, 4]), ("to", 0, 4, [1, 2, 5]), NAMES],
        "",
        BY_VALUE | {4: "crop"},
    ),
    "binned": ([NAMES], 'Row0Min="3" BinSize="1"', {3: "water", 4: "wood", 5: "crop"}),
    "erdas": ([("Histogram", 1, 0, [7, 9, 8]), ("Red", 0, 6, [4, 5, 6]), NAMES], "", BY_ROW),
}


@pytest.mark.parametrize("kind", TABLES)
def test_values_come_from_their_column(tmp_path, kind):
    columns, binning, expected = TABLES[kind]
    table = "".join(
        f'<FieldDefn index="{n}"><Name>{name}</Name><Type>{of}</Type><Usage>{usage}</Usage>'
        "</FieldDefn>"
        for n, (name, of, usage, _) in enumerate(columns)
    )
    for row in range(3):
        table += f'<Row index="{row}">{"".join(f"<F>{c[3][row]}</F>" for c in columns)}</Row>'
    path = geotiff(tmp_path / "a.tif", np.ones((4, 4), "uint8"))
    (tmp_path / "a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable {binning}>{table}'
        "</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>"
    )
    found = raster_categories(read_any(path, Request()))
    assert {value: one.name for value, one in found.items()} == expected
