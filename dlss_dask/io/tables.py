"""Tables as CSV that a spreadsheet opens as they are."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import fields
from itertools import permutations, product
from typing import TYPE_CHECKING, Any

import numpy as np

from dlss_dask.evaluation.ttests import PairedTests
from dlss_dask.io.location import Location
from dlss_dask.io.result import MapClass, Result

if TYPE_CHECKING:
    import xarray as xr

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _cell(value: Any) -> Any:
    """NaN is left blank. Text that a spreadsheet would run as a formula gets an apostrophe."""
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, str):
        return f"'{value}" if value.lstrip("'").startswith(FORMULA_STARTS) else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_file(path: Any, content: bytes, storage_options: Any = None) -> None:
    """Write a file for the user in one step, with a clear message if the path is unusable."""
    target = Location.of(path, storage_options)
    with target.writing():
        target.write(content)


def write_csv(
    path: Any, header: Sequence[str], rows: Iterable[Sequence[Any]], storage_options: Any = None
) -> None:
    """Write UTF-8, marked as such only if it is not ASCII, which Excel needs to show accents."""
    text = io.StringIO()
    csv.writer(text).writerows([header, *([_cell(value) for value in row] for row in rows)])
    content = text.getvalue()
    write_file(path, content.encode("ascii" if content.isascii() else "utf-8-sig"), storage_options)


def write_tests(tests: "xr.Dataset", path: Any, storage_options: Any = None) -> None:
    """The t-tests, one ordered pair of methods to a row."""
    names = tests["algorithm"].values
    columns = {field.name: tests[field.name].values for field in fields(PairedTests)}
    rows = (
        [names[one], names[two], *(values[one, two] for values in columns.values())]
        for one, two in permutations(range(names.size), 2)
    )
    write_csv(path, ["algorithm", "versus", *columns], rows, storage_options)


def write_patch_scores(compared: "xr.Dataset", path: Any, storage_options: Any = None) -> None:
    """A compare store's scores, one method and patch to a row."""
    places = ["patch", "patch_row", "patch_col", "patch_height", "patch_width", "patch_classes"]
    header = ["algorithm", "tuned_on_truth", *places, "oa", "aa", "kappa", "seconds", "error"]
    like = compared["oa"]
    columns = [compared[name].broadcast_like(like).transpose(*like.dims).values for name in header]
    cells = product(*map(range, like.shape))
    write_csv(
        path, header, ([column[cell] for column in columns] for cell in cells), storage_options
    )


def write_classes(result: Result, name: str, path: Any, storage_options: Any = None) -> None:
    """A map's classes, with their areas and, for `labels`, their mean spectra."""
    header, area = list(MapClass._fields), result.pixel_area
    rows: list[list[Any]] = [list(one) for one in result.classes(name)]
    if area:
        header.append("area_m2")
        rows = [[*row, row[-1] and row[-1] * area] for row in rows]
    if name == "labels":
        store = result.store
        if "wavelength" in store.variables():
            header += [f"{wavelength:g} nm" for wavelength in store.read("wavelength")]
        else:
            header += [f"band {band}" for band in store.read("band")]
        rows = [[*row, *mean] for row, mean in zip(rows, store.read("class_spectrum"), strict=True)]
    write_csv(path, header, rows, storage_options)
