"""Workbooks and sheets with WKT are read as a CSV of points is."""

import zipfile
from datetime import date
from pathlib import Path

import pytest
from openpyxl import Workbook
from shapely import Point, box

from dlss_dask import InputError
from dlss_dask.labels.files.table_files import table_rows
from dlss_dask.storage.location import Location
from tests.label_writers import on_map
from tests.labels.reading import refused, sheet, sizes

HEADER = ["row", "col", "class"]


def workbook(**sheets):
    book = Workbook()
    for name, rows in sheets.items():
        added = book.create_sheet(name)
        for row in rows:
            added.append(row)
    return book


def saved(book, *replaced):
    book.save("a.xlsx")
    with zipfile.ZipFile("a.xlsx") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(*replaced) if replaced else content)
    return "a.xlsx"


def test_titles_merged_cells_and_several_sheets(read):
    may = [["Plots, May"], [], HEADER, [1, 2.0, "wet, dark"], [3, 4, None, date(2020, 1, 2)]]
    book = workbook(notes=[["Ask me"]], may=may, june=[HEADER, [5, 6, 7]])
    book["may"].merge_cells("C4:C5")
    refused(read, saved(book), "several sheets: may, june", "--field SHEET:")
    assert read("a.xlsx", "june:").points == {(5, 6): "7"}
    book["june"].sheet_state = "hidden"
    assert read(saved(book)).points == {(1, 2): "wet, dark", (3, 4): "wet, dark"}
    book["may"]["A5"] = "x"
    refused(read, saved(book), "line 5")


def test_formulas(read):
    book = workbook(plots=[HEADER, [1, "=A2+1", "a"]])
    refused(read, saved(book), "cell B2", "no stored result")
    with zipfile.ZipFile("a.xlsx") as archive:
        empty = archive.read("xl/worksheets/sheet2.xml").split(b"</f>")[1].split(b"</c>")[0]
    assert read(saved(book, empty, b"<v>2</v>")).points == {(1, 2): "a"}
    refused(read, saved(book, empty, b"<v>0</v>"), "no stored result")


def test_the_rows_of_any_table(read):
    rows = [["nm", "a, b"], ["400,5", "0,25"], ["410", "0,5"]]
    for text in ("\n".join(map(";".join, rows)), "\r".join(map("\t".join, rows))):
        Path("a.txt").write_text(text, "utf-16")
        assert table_rows(Location.of("a.txt")) == (rows, None)
    book = Location.of(saved(workbook(a=[[1]], b=rows)))
    assert table_rows(book, "b:nm") == (rows, "nm")
    with pytest.raises(InputError, match="never closed"):
        table_rows(Location.of(sheet('a,b\n"1,2\n3,4')))


def test_a_column_of_wkt(read):
    field = on_map(box(2, 3, 8, 7))
    degrees = on_map(box(2, 3, 8, 7), "EPSG:4326")
    for shape in (field.segmentize(0.05), f"SRID=4326;{degrees}"):
        assert sizes(read(sheet(f'Geometry\nWKT,class\n"{shape}",a\n,b'))) == [("a", 24)]
    book = workbook(a=[["geometry", "label"], [on_map(Point(9.5, 5.5)).wkt, "a"]])
    assert read(saved(book)).points == {(5, 9): "a"}
    assert read(sheet(f'row,col,geometry,label\n1,2,"{field}",a')).points == {(1, 2): "a"}
    refused(read, sheet(f'WKT,class\n"{field.wkt[:40]}",a'), "line 2", "no whole")
