"""Query sheets, as CSV, TSV, GeoJSON and GeoPackage."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import write_csv, write_file
from dlss_dask.store.answers.replay import Pixel
from dlss_dask.store.result import Result

COLUMNS = ("row", "col", "label", "x", "y", "draw")
"""All that a sheet may be written with. Programs read them by place, so none may be added."""
_OTHER_FORMATS = (
    ".xlsx .xlsm .xls .ods .numbers .shp .shx .dbf .prj .kml .kmz .gml .gpx .fgb .gdb .mif .dxf "
    ".topojson .geojsonl .jsonl .sqlite .db .parquet .geoparquet .feather .arrow .xml .html .pdf "
    ".tif .tiff .png .jpg .jpeg .img .hdr .vrt .nc .h5 .zarr .npz .mat .pkl .zip .gz .bz2 .xz"
)
"""They promise what a CSV is not. Any other ending, such as .txt or .round2, names no format."""
_NO_CRS = 'LOCAL_CS["Undefined Cartesian SRS"]'
"""GeoPackage's word for none."""

_Writer = Callable[[Location, Sequence[Pixel], Georeference | None, dict[str, str]], None]


def _write_table(
    target: Location, pixels: Sequence[Pixel], place: Georeference | None, ids: dict[str, str]
) -> None:
    rows = [
        [row, col, "", *(place.centre(row, col) if place else ()), *ids.values()]
        for row, col in pixels
    ]
    header = ["row", "col", "label", *("xy" if place else ""), *ids]
    if target.name.lower().endswith((".tsv", ".tab")):  # no cell needs quoting
        lines = ("\t".join(map(str, cells)) + "\r\n" for cells in (header, *rows))
        write_file(target.url, "".join(lines).encode(), target.options)
    else:
        write_csv(target.url, header, rows, target.options)


def _to_wgs84(place: Georeference | None) -> Callable[..., tuple[float, float]] | None:
    """None without a CRS on the Earth, as for a local grid or another planet."""
    import pyproj

    if not (place and place.crs):
        return None
    try:
        return pyproj.Transformer.from_crs(place.crs, "OGC:CRS84", always_xy=True).transform
    except pyproj.exceptions.ProjError:
        return None


def _write_geojson(
    target: Location, pixels: Sequence[Pixel], place: Georeference | None, ids: dict[str, str]
) -> None:
    """In WGS 84, as GeoJSON requires. A pixel that lies off the globe has no geometry."""
    to_wgs84, features = _to_wgs84(place), []
    assert place and to_wgs84
    for row, col in pixels:
        angles = [round(angle, 9) for angle in to_wgs84(*place.centre(row, col))]
        point = {"type": "Point", "coordinates": angles} if np.isfinite(angles).all() else None
        cells = {"row": row, "col": col, "label": "", **ids}
        features.append({"type": "Feature", "geometry": point, "properties": cells})
    content = json.dumps({"type": "FeatureCollection", "features": features}, indent=1)
    write_file(target.url, content.encode(), target.options)


def _write_geopackage(
    target: Location, pixels: Sequence[Pixel], place: Georeference | None, ids: dict[str, str]
) -> None:
    """In the scene's own CRS."""
    import shapely
    from pyogrio.raw import write

    assert place
    rows, cols = np.array(pixels, np.int32).T
    texts = {
        name: np.full(len(pixels), text, object) for name, text in {"label": "", **ids}.items()
    }
    with TemporaryDirectory() as folder:
        write(
            str(path := Path(folder, "queries.gpkg")),
            shapely.to_wkb(shapely.points(*place.centre(rows, cols))),
            [rows, cols, *texts.values()],
            ["row", "col", *texts],
            layer="queries",
            driver="GPKG",
            geometry_type="Point",
            crs=place.crs or _NO_CRS,
            dataset_options={"VERSION": "1.2"},  # older GDALs warn of later versions
        )
        write_file(target.url, path.read_bytes(), target.options)


@dataclass(frozen=True)
class SheetFiles:
    """Where the queries about a store go: a file in the format that its extension names.

    A table for a scene on the Earth has GeoJSON points beside it.
    """

    place: Georeference | None
    writers: Sequence[tuple[Location, _Writer]]

    @classmethod
    def named(cls, sheet: Location, result: Result) -> "SheetFiles":
        name, place = PurePath(sheet.name), result.georeference
        suffix, fix = name.suffix.lower(), f"Name it {'.gpkg or .csv' if place else '.csv'}."
        if suffix in _OTHER_FORMATS.split():
            raise InputError(
                f"Cannot write {sheet}: sheets are CSV, which any spreadsheet opens, or GeoPackage "
                f"or GeoJSON for a GIS. {fix}"
            )
        if suffix == ".gpkg":
            if not place:
                raise InputError(f"A GeoPackage needs a scene with a georeference. {fix}")
            return cls(place, [(sheet, _write_geopackage)])
        if suffix in (".geojson", ".json"):
            if not _to_wgs84(place):
                raise InputError(f"GeoJSON needs a scene with a CRS on the Earth. {fix}")
            return cls(place, [(sheet, _write_geojson)])
        points = [(sheet.sibling(f"{name.stem}.geojson"), _write_geojson)]
        return cls(place, [(sheet, _write_table), *(points if _to_wgs84(place) else [])])

    def write(self, pixels: Sequence[Pixel], draw: str | None = None) -> None:
        """With an empty `label` to fill in. A validation draw's id ties its sample to the store."""
        for target, write in self.writers:
            write(target, pixels, self.place, {"draw": draw} if draw else {})
