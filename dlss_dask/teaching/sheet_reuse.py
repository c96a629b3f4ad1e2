"""Whether `ask` may write over a file: only if the store holds all that the user put there."""

import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from dlss_dask.errors import InputError
from dlss_dask.labels.files.label_files import read_records, sheet_text
from dlss_dask.labels.files.query_sheets import COLUMNS
from dlss_dask.labels.files.records import PIXEL, Records, cell_text, listing
from dlss_dask.labels.parsed_labels import ParsedLabels, parse_records
from dlss_dask.storage.location import Location
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.recording import is_stored_answer

_COUNTERS = ("", "unnamed: 0", "fid")
"""The columns in which pandas, R and a GIS number the lines that they save."""


def _parse(scene: AnsweredScene, sheet: Location) -> tuple[Records, ParsedLabels] | None:
    """What a file says, if it could be one that `ask` wrote."""
    try:
        if (records := read_records(sheet)) is None or not records.has(*PIXEL):
            return None
        records.class_column()
        parsed = parse_records(records, scene.result, scene.reader.valid)
    except InputError:
        return None
    shapes = {one.geometry.geom_type for one in records.records if one.geometry is not None}
    if shapes - {"Point"} or parsed.clusters:
        return None
    # Without any label, the answers may be in a column that `teach` is yet to be told of.
    return (
        None if not any(parsed.points.values()) and _added_columns(records) else (records, parsed)
    )


def _added_columns(sheet: Records) -> list[str]:
    """Those with a cell that neither `ask` wrote nor `teach` reads."""
    known, added = {*COLUMNS, sheet.class_column()} - {"draw"}, {}
    for number, record in enumerate(sheet.records):
        for name, cell in record.cells.items():
            text = cell_text(cell)
            counts = name in _COUNTERS and text in (str(number), str(number + 1))
            if text and not (name in known or counts or (name, text[:5]) == ("draw", "draw-")):
                added[name or "without a name"] = True
    return list(added)


def _has_unread_text(file: Location, sheet: Records) -> bool:
    """Whether a CSV has more than its cells show, such as a title or two columns of one name."""
    cells = (cell_text(cell) for record in sheet.records for cell in record.cells.values())
    read = "".join([*sheet.columns, *cells])
    return sum(map(str.isalnum, sheet_text(file))) > sum(map(str.isalnum, read))


def _has_other_tables(file: Location) -> bool:
    """Whether a GeoPackage has more than one layer, table or saved style."""
    with TemporaryDirectory() as folder:
        (copy := Path(folder, "copy.gpkg")).write_bytes(file.read())
        with closing(sqlite3.connect(copy)) as database:
            tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            return (
                sum(not name.startswith(("gpkg_", "rtree_", "sqlite_")) for (name,) in tables) > 1
            )


def _additions(file: Location, sheet: Records) -> str | None:
    """What the user has added to a sheet besides labels, in words."""
    if columns := _added_columns(sheet):
        return f"the column(s) {listing(columns)}"
    if not sheet.vector and _has_unread_text(file, sheet):
        return "text beside or above its table"
    if file.read(6) == b"SQLite" and _has_other_tables(file):
        return "other layers, tables or styles"
    return None


def check_sheet_replaceable(scene: AnsweredScene, sheet: Location) -> None:
    """Refuse to write over a file, unless it is a query sheet with nothing but taught labels."""
    if not sheet.exists():
        return
    if sheet.name.lower().endswith(".gpkg") and sheet.sibling(f"{sheet.name}-wal").exists():
        raise InputError(f"{sheet} is open in a GIS. Close it there, or choose another name.")
    if (found := _parse(scene, sheet)) is None:
        raise InputError(f"{sheet} exists and is not a sheet to replace. Choose another name.")
    records, parsed = found
    filled, column = {at: s for at, s in parsed.points.items() if s}, records.class_column()
    # What is written, but is no label, is a skip such as "?".
    skips = sum(bool(cell_text(one.cells.get(column))) for one in records.records) > len(filled)
    if parsed.validation and (filled or skips):
        raise InputError(f"{sheet} holds validation answers. Choose another name.")
    if added := _additions(sheet, records):
        raise InputError(
            f"{sheet} holds {added}, which the store does not keep. Choose another name, or move "
            "the file away."
        )
    answers = scene.log.read()
    stored = all(is_stored_answer(answers, at, label) for at, label in filled.items())
    if not stored or (skips and not parsed.points.keys() <= answers.labels.keys()):
        raise InputError(
            f"{sheet} holds answers that are not in the store yet. Teach it first, or choose "
            "another name."
        )
