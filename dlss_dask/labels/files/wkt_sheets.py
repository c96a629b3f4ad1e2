"""Reads a sheet whose column of WKT makes it a vector file."""

import re
from dataclasses import replace

import shapely

from dlss_dask.labels.files.records import WKT, Record, Records, beside, cell_text, one_crs
from dlss_dask.labels.label_rules import is_missing_word
from dlss_dask.readers.sniffing import decode
from dlss_dask.storage.location import Location
from dlss_dask.threads import ignoring_warnings


def with_geometries(sheet: Records, file: Location) -> Records:
    """The CRS is that of an SRID= before the WKT, or of a .prj file beside the sheet."""
    records: list[Record] = []
    systems: set[str | None] = set()
    for record in sheet.records:
        text = cell_text(record.cells.get(WKT))
        if text and not (record.problem or is_missing_word(text)):
            srid = re.match(r"(?i)SRID=(\d+);", text)
            systems.add(f"EPSG:{srid[1]}" if srid and int(srid[1]) else None)
            with ignoring_warnings(RuntimeWarning):
                shape = shapely.from_wkt(text[srid.end() if srid else 0 :], on_invalid="fix")
            problem = f"{text!r:.40} is no whole point, line or polygon in WKT" * (shape is None)
            record = record._replace(geometry=shapely.force_2d(shape), problem=problem)
        records.append(record)
    if not (crs := one_crs(systems, sheet.name)) and (prj := beside(file, ".prj")):
        crs = decode(prj.read(2**16), prj, quiet=True).strip()
    return replace(sheet, records=records, vector=True, crs=crs or None)
