"""Writes a map's patches as polygons in a GeoPackage, with a QGIS style inside.

GDAL makes the empty tables. The rows are inserted with sqlite3, in one transaction and without the
several copies that GDAL would make of a polygon with a million holes.
"""

import logging
import shutil
import sqlite3
import struct
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dlss_dask.delivering.rasters.map_grids import MapLayout
from dlss_dask.delivering.vectors.polygonize import Polygons, polygonize
from dlss_dask.delivering.vectors.qgis_style import PATCHES, qgis_style
from dlss_dask.errors import InputError, RunError
from dlss_dask.georeference import Georeference
from dlss_dask.storage.local_files import sqlite_uri
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import staging_folder
from dlss_dask.store.result import HECTARE, MapClass
from dlss_dask.threads import ignoring_warnings

log = logging.getLogger("dlss_dask")

_STAMP = "Exported by dlss-dask at "
"""With the time of the layer's last change, the description by which an export is known as ours."""
_PIXEL_GRID = Georeference(None, (1, 0, 0, 0, 1, 0))
"""Columns and rows, which is how GDAL reads the same map's TIFF."""
_FIELDS = {"value": "i8", "name": "O", "color": "O", "pixels": "i8"}
_AREA_FIELDS = {"area_m2": "f8", "area_ha": "f8"}
_HEADER = struct.Struct("<2sBBi4dBII")
"""GeoPackage's magic, version, flags, CRS and envelope; then WKB's byte order, type and rings."""
_LITTLE_ENDIAN_WITH_ENVELOPE, _POLYGON = 0b11, 3
_GDAL_UTC = 100
_RINGS_AT_ONCE = 2**16
"""Bounds the temporary coordinates."""
_LARGE_WORDS = 2**20
"""A longer polygon is written into its row afterwards, since binding it makes three copies."""
_MANY_POLYGONS = 500_000
"""Beyond this a GIS draws slowly, and the user is told of --min-pixels."""


def _ring_words(found: Polygons, place: Georeference) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """WKB's closed rings as 4-byte words, each ring's first word, and (4, ring) envelopes."""
    firsts = np.r_[0, found.corners.cumsum()]
    starts = np.r_[0, (1 + 4 * (found.corners + 1)).cumsum()]
    words, boxes = np.empty(starts[-1], "<u4"), np.empty((4, found.corners.size))
    for low in range(0, found.corners.size, _RINGS_AT_ONCE):
        high = min(low + _RINGS_AT_ONCE, found.corners.size)
        ends, part = firsts[low : high + 1] - firsts[low], slice(firsts[low], firsts[high])
        x, y = place.corner(found.rows[part], found.cols[part])
        boxes[:, low:high] = [
            extreme.reduceat(axis, ends[:-1])
            for axis in (x, y)
            for extreme in (np.minimum, np.maximum)
        ]
        points = np.stack([x, y], axis=1).astype("<f8", copy=False)
        points = np.insert(points, ends[1:], points[ends[:-1]], axis=0)
        words[starts[low] : starts[high]] = np.insert(
            points.view("<u4").ravel(),
            4 * (ends[:-1] + np.arange(high - low)),
            found.corners[low:high] + 1,
        )
    return words, starts, boxes


def _insert(
    db: sqlite3.Connection,
    layer: str,
    found: Polygons,
    place: Georeference,
    classes: Mapping[int, MapClass],
    fields: list[str],
    indexed: bool,
) -> np.ndarray:
    """Add these polygons, and return their (4, polygon) envelopes."""
    (srs,) = db.execute("SELECT srs_id FROM gpkg_geometry_columns").fetchone()
    (done,) = db.execute(f"SELECT coalesce(max(fid), 0) FROM {layer}").fetchone()
    words, starts, boxes = _ring_words(found, place)
    shells = np.r_[0, found.rings.cumsum()]
    starts, boxes = starts[shells], boxes[:, shells[:-1]]
    ids = np.arange(found.value.size) + done + 1
    large: list[tuple[int, bytes, memoryview]] = []

    def each(*columns: np.ndarray) -> Iterator[tuple[Any, ...]]:
        for low in range(0, ids.size, _RINGS_AT_ONCE):
            yield from zip(*(c[low : low + _RINGS_AT_ONCE].tolist() for c in columns), strict=True)

    def rows() -> Iterator[tuple[Any, ...]]:
        for fid, value, pixels, area, rings, start, end, box in each(
            ids, *found[:4], starts[:-1], starts[1:], boxes.T
        ):
            head = b"GP", 0, _LITTLE_ENDIAN_WITH_ENVELOPE, srs, *box, 1, _POLYGON, rings
            cells = value, classes[value].name, classes[value].color, pixels, area, area / HECTARE
            if end - start > _LARGE_WORDS:
                large.append((fid, _HEADER.pack(*head), words.data[start:end]))
                start = end
            yield fid, _HEADER.pack(*head) + words.data[start:end], *cells[: len(fields)]

    marks = ", ?" * len(fields)
    db.executemany(
        f"INSERT INTO {layer} (fid, geom, {', '.join(fields)}) VALUES (?, ?{marks})", rows()
    )
    for fid, header, body in large:
        size = len(header) + body.nbytes
        db.execute(f"UPDATE {layer} SET geom = zeroblob(?) WHERE fid = ?", [size, fid])
        with db.blobopen(layer, "geom", fid) as blob:
            blob.write(header)
            blob.write(body)
    if indexed:
        db.executemany(f"INSERT INTO rtree_{layer}_geom VALUES (?, ?, ?, ?, ?)", each(ids, *boxes))
    return boxes


def write_layer(
    path: Path,
    layer: str,
    kind: str,
    shapes: np.ndarray,
    columns: Mapping[str, np.ndarray],
    crs: str | None,
    qml: str,
    indexed: bool = True,
) -> None:
    """Add a layer of WKB shapes, and its default style in the table where QGIS looks for one."""
    from pyogrio.raw import write

    first = not path.exists()
    with ignoring_warnings(UserWarning):  # that there is no CRS
        write(
            str(path),
            shapes,
            list(columns.values()),
            list(columns),
            layer=layer,
            driver="GPKG",
            geometry_type=kind,
            crs=crs,
            dataset_options={"VERSION": "1.2"},  # older GDALs warn of later versions
            layer_options={"SPATIAL_INDEX": "YES" if indexed else "NO"},
        )
    style = {
        "f_table_catalog": "",
        "f_table_schema": "",
        "f_table_name": layer,
        "f_geometry_column": "geom",
        "styleName": layer,
        "styleQML": qml,
        "styleSLD": "",
        "useAsDefault": True,
        "description": "Classes in their colours",
        "owner": "",
        "ui": "",
        "update_time": np.datetime64("now", "ms"),
    }
    cells = [np.array([cell], object if isinstance(cell, str) else None) for cell in style.values()]
    zones = {"update_time": np.array([_GDAL_UTC])}  # the standard wants times to end in Z
    write(
        str(path),
        None,
        cells,
        list(style),
        layer="layer_styles",
        driver="GPKG",
        gdal_tz_offsets=zones,
        append=not first,
    )


def stamp_layers(db: sqlite3.Connection) -> None:
    """Mark the layers as ours, until one is edited."""
    db.execute(
        "UPDATE gpkg_contents SET description = ? || last_change WHERE data_type = 'features'",
        [_STAMP],
    )


def check_not_being_edited(target: Location) -> None:
    journal = target.sibling(f"{target.name}-wal")
    if journal.local and journal.file_size():
        raise InputError(
            f"{journal} shows that {target.name} is being edited in another program. Close it "
            "there, or choose another name."
        )


def _can_index() -> bool:
    with closing(sqlite3.connect(":memory:")) as db:
        return ("ENABLE_RTREE",) in db.execute("PRAGMA compile_options").fetchall()


def _fill(path: Path, layout: MapLayout, name: str) -> int:
    """Make the file, and return the number of polygons."""
    place, classes = layout.georeference or _PIXEL_GRID, layout.result.classes(name)
    areas, indexed = place.row_areas(layout.shape), _can_index()
    fields = _FIELDS | ({} if areas is None else _AREA_FIELDS)
    columns = {field: np.empty(0, dtype) for field, dtype in fields.items()}
    qml = qgis_style(classes, "value", PATCHES)
    write_layer(path, name, "Polygon", np.empty(0, object), columns, place.crs, qml, indexed)
    a, b, _, d, e, _ = place.transform
    weights = np.ones(layout.shape[0]) if areas is None else areas
    by_value, count, extent = {one.value: one for one in classes}, 0, np.full(4, np.nan)
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("PRAGMA journal_mode = OFF")  # the file is not in place until it is whole
        # The triggers call GDAL's functions to keep the index and the count, which is done here.
        triggers = db.execute(
            "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?", [name]
        ).fetchall()
        for trigger, _ in triggers:
            db.execute(f'DROP TRIGGER "{trigger}"')
        for found in polygonize(partial(layout.read, name), layout.shape, weights, a * e > b * d):
            boxes = _insert(db, name, found, place, by_value, list(fields), indexed)
            extent[::2] = np.fmin(extent[::2], boxes[::2].min(axis=1))
            extent[1::2] = np.fmax(extent[1::2], boxes[1::2].max(axis=1))
            count += found.value.size
        for _, sql in triggers:
            db.execute(sql)
        db.execute(
            "UPDATE gpkg_ogr_contents SET feature_count = ? WHERE table_name = ?", [count, name]
        )
        db.execute(
            "UPDATE gpkg_contents SET min_x = ?, max_x = ?, min_y = ?, max_y = ? "
            "WHERE table_name = ?",
            [*extent.tolist(), name],
        )
        stamp_layers(db)
    return count


def write_polygons(layout: MapLayout, name: str, target: Location) -> None:
    """One polygon for each patch, in a layer named after the map."""
    check_not_being_edited(target)
    with staging_folder(target) as folder:
        made = folder / "made.gpkg"
        try:
            count = _fill(made, layout, name)
        except (sqlite3.DataError, OverflowError):
            raise InputError(
                "One patch has so many holes that a GeoPackage cannot hold it. Merge the specks "
                "with --min-pixels, or export a .tif."
            ) from None
        except sqlite3.OperationalError as error:
            raise RunError(f"Cannot write {target}: {error}. Check the disk's space.") from None
        target.upload(made)
    if count > _MANY_POLYGONS:
        log.warning("%s has %s polygons. --min-pixels merges the small ones.", target, f"{count:,}")


@contextmanager
def _on_disk(file: Location) -> Iterator[Path]:
    if file.local:
        yield Path(file.url)
        return
    with TemporaryDirectory(prefix="dlss-dask-") as folder:
        with file.open() as stream, (path := Path(folder) / "copy.gpkg").open("wb") as copy:
            shutil.copyfileobj(stream, copy)
        yield path


def is_our_geopackage(file: Location) -> bool:
    """Whether it is an export in which no polygon was edited and no layer added."""
    if file.read(16) != b"SQLite format 3\0":
        return False
    with (
        _on_disk(file) as path,
        suppress(sqlite3.DatabaseError),
        closing(sqlite3.connect(f"{sqlite_uri(path)}?immutable=1", uri=True)) as db,
    ):
        layers = db.execute(
            "SELECT description = ? || last_change FROM gpkg_contents "
            "WHERE table_name != 'layer_styles'",
            [_STAMP],
        ).fetchall()
        projects = db.execute("SELECT 1 FROM sqlite_master WHERE name = 'qgis_projects'").fetchall()
        return set(layers) == {(1,)} and not projects
    return False
