"""Query sheets, as CSV and GeoJSON."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import write_csv, write_file
from dlss_dask.store.answers.answer_log import Pixel
from dlss_dask.store.result import Result

COLUMNS = ("row", "col", "label", "x", "y", "draw")
"""All that a sheet may be written with. Programs read them by place, so none may be added."""


def _write_table(
    target: Location, pixels: Sequence[Pixel], place: Georeference | None, ids: dict[str, str]
) -> None:
    rows = [
        [row, col, "", *(place.centre(row, col) if place else ()), *ids.values()]
        for row, col in pixels
    ]
    header = ["row", "col", "label", *("xy" if place else ""), *ids]
    write_csv(target.url, header, rows, target.options)


def _write_points(
    target: Location, pixels: Sequence[Pixel], place: Georeference, ids: dict[str, str]
) -> None:
    """In longitude and latitude, as GeoJSON requires."""
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": place.longitude_latitude(row, col)},
            "properties": {"row": row, "col": col, "label": "", **ids},
        }
        for row, col in pixels
    ]
    content = json.dumps({"type": "FeatureCollection", "features": features}, indent=1)
    write_file(target.url, content.encode(), target.options)


@dataclass(frozen=True)
class SheetFiles:
    """Where the queries about a store go: a CSV, GeoJSON points, or both."""

    result: Result
    table: Location | None
    points: Location | None

    @classmethod
    def named(cls, sheet: Location, result: Result) -> "SheetFiles":
        name, place = sheet.name.lower(), result.georeference
        if name.endswith((".xlsx", ".xls", ".ods")):
            raise InputError(f"Sheets are CSV, which any spreadsheet opens. Name {sheet} .csv.")
        has_crs = bool(place and place.crs)
        if name.endswith(".geojson"):
            if not has_crs:
                raise InputError("GeoJSON needs a scene with a CRS. Ask for a .csv sheet.")
            return cls(result, None, sheet)
        points = sheet.sibling(f"{PurePath(sheet.name).stem}.geojson")
        return cls(result, sheet, points if has_crs else None)

    def write(self, pixels: Sequence[Pixel], draw: str | None = None) -> None:
        """With an empty `label` to fill in. A validation draw's id ties its sample to the store."""
        place, ids = self.result.georeference, {"draw": draw} if draw else {}
        if self.table:
            _write_table(self.table, pixels, place, ids)
        if self.points and place:
            _write_points(self.points, pixels, place, ids)
