"""The id by which a sheet of queries tells which scene its rows and columns are for."""

import re

from dlss_dask.errors import InputError
from dlss_dask.readers.labels.records import Records, cell_text
from dlss_dask.store.result import Result

SCENE_COLUMN = "scene_id"
_DIGITS = 10
_ID = re.compile(rf"(scene-[0-9a-f]{{{_DIGITS}}})(?:-r(\d{{1,9}})c(\d{{1,9}}))?")
"""Other text in that column is the user's own."""


def _input_id(result: Result) -> str:
    return f"scene-{result.attrs['input_fingerprint'][:_DIGITS]}"


def scene_id(result: Result) -> str:
    """Names the input, and the corner of any window, from which a sheet's rows and columns count.

    It starts with a word, so that no spreadsheet takes it for a number, a date or a formula.
    """
    row, col = result.window[:2]
    return _input_id(result) + (f"-r{row}c{col}" if row or col else "")


def check_scene(sheet: Records, result: Result) -> None:
    """Refuse a sheet in which any line has another scene's id. Lines without one pass."""
    for record in sheet.records:
        if not (found := _ID.fullmatch(cell_text(record.cells.get(SCENE_COLUMN)).casefold())):
            continue
        if found[1] != _input_id(result):
            raise InputError(
                f"{sheet.name} was written for another scene: {record.place} has {found[0]}, and "
                f"{result.store} holds {scene_id(result)}. Use the store that it came from. If the "
                f"two scenes share a grid, delete the column {SCENE_COLUMN}."
            )
        if (corner := (int(found[2] or 0), int(found[3] or 0))) != result.window[:2]:
            rows, cols = corner[0] - result.window.row, corner[1] - result.window.col
            raise InputError(
                f"{sheet.name} was written for another window: {record.place} counts from pixel "
                f"{corner} of the input, and {result.store} from {result.window[:2]}. Add {rows} "
                f"to row and {cols} to col, and delete the column {SCENE_COLUMN}."
            )
