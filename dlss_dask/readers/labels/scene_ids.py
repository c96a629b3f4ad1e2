"""The id by which a sheet of queries tells which scene its rows and columns are for."""

import re

from dlss_dask.errors import InputError
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.labels.records import Records, cell_text
from dlss_dask.store.result import Result

SCENE_COLUMN = "scene_id"
_DIGITS = 10
_ID = re.compile(rf"(scene-[0-9a-f]{{{_DIGITS}}})(?:-r(\d{{1,9}})c(\d{{1,9}}))?")
"""Other text in that column is the user's own."""


def _input_id(scene: Result | Cube) -> str:
    digest = scene.fingerprint() if isinstance(scene, Cube) else scene.attrs["input_fingerprint"]
    return f"scene-{digest[:_DIGITS]}"


def scene_id(scene: Result | Cube) -> str:
    """Names the input, and the corner of any window, from which a sheet's rows and columns count.

    It starts with a word, so that no spreadsheet takes it for a number, a date or a formula.
    """
    row, col = scene.window[:2]
    return _input_id(scene) + (f"-r{row}c{col}" if row or col else "")


def check_scene(sheet: Records, scene: Result | Cube) -> None:
    """Refuse a sheet in which any line has another scene's id. Lines without one pass."""
    name, own = scene.name if isinstance(scene, Cube) else scene.store, ""
    for record in sheet.records:
        if not (found := _ID.fullmatch(cell_text(record.cells.get(SCENE_COLUMN)).casefold())):
            continue
        own = own or _input_id(scene)  # a cube's takes reading its files
        if found[1] != own:
            raise InputError(
                f"{sheet.name} was written for another scene: {record.place} has {found[0]}, and "
                f"{name} holds {scene_id(scene)}. Use the store or input that it came from. If "
                f"the two scenes share a grid, delete the column {SCENE_COLUMN}."
            )
        if (corner := (int(found[2] or 0), int(found[3] or 0))) != scene.window[:2]:
            rows, cols = corner[0] - scene.window.row, corner[1] - scene.window.col
            raise InputError(
                f"{sheet.name} was written for another window: {record.place} counts from pixel "
                f"{corner} of the input, and {name} from {scene.window[:2]}. Add {rows} "
                f"to row and {cols} to col, and delete the column {SCENE_COLUMN}."
            )
