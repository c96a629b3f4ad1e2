"""Reads Shapefile and GeoPackage with pyogrio.

GDAL sees only a copy under a name of ours, whose first bytes have been checked. So no other driver
claims the file, and no address or credential reaches GDAL.
"""

import logging
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path, PurePath

import shapely

from dlss_dask.errors import InputError
from dlss_dask.labels.files.records import Record, Records, column_name, listing
from dlss_dask.storage.location import Location
from dlss_dask.threads import ignoring_warnings

log = logging.getLogger("dlss_dask")

MAX_BYTES = 2**29
"""Features are held in memory, where they take a few times their size on disk."""
_INDEX = re.compile(r"""(?i)CREATE VIRTUAL TABLE ("[^"]*"|'[^']*'|\w+) USING (rtree|fts\d)\b""")
"""The virtual tables that a GeoPackage may have. Others can stand for another file."""
_EXPORTED = frozenset({"value", "name", "color", "pixels"})
"""The columns of the polygons that `export` writes."""


def chosen_layer(names: Sequence[str], field: str | None, source: object) -> tuple[str, str | None]:
    """The only layer, or the one that a `field` of LAYER:COLUMN names, and the column."""
    for name in names:
        if field and field.startswith(f"{name}:"):
            return name, field[len(name) + 1 :] or None
    if len(names) > 1:
        raise InputError(
            f"{source} has several layers: {listing(names)}. Save one in a file of its own, or "
            "choose it with --field LAYER:COLUMN."
        )
    return names[0], field


@contextmanager
def _copied(files: Mapping[str, Location]) -> Iterator[Path]:
    """A folder that holds the files under these names."""
    with tempfile.TemporaryDirectory() as folder:
        for name, file in files.items():
            if file.size() > MAX_BYTES:
                raise InputError(
                    f"{file} is larger than a vector file's limit of {MAX_BYTES >> 20} MiB. "
                    "Clip it to the scene."
                )
            with file.open() as source, open(Path(folder, name), "wb") as target:
                shutil.copyfileobj(source, target)
        yield Path(folder)


def _read(path: Path, layer: str | None, source: Location, field: str | None) -> Records:
    from pyogrio import raw

    try:
        with ignoring_warnings(Warning):  # they name the copy, and matters such as measures
            meta, _, shapes, values = raw.read(
                path, layer=layer, force_2d=True, datetime_as_string=True
            )
    except (RuntimeError, UnicodeError) as error:
        cause = str(error).replace(str(path.with_suffix("")), PurePath(source.name).stem)
        raise InputError(
            f"Cannot read {source}: {cause.split('; It might')[0].rstrip('.')}. Save it again "
            "from a GIS."
        ) from None
    columns = meta["fields"].tolist()
    names, cells = list(map(column_name, columns)), [column.tolist() for column in values]
    records = [
        Record(f"feature {n + 1}", {k: c[n] for k, c in zip(names, cells, strict=True)}, "", shape)
        for n, shape in enumerate(shapely.from_wkb(shapes, on_invalid="fix"))
    ]
    undefined = re.match(r'\w+\["Undefined', meta["crs"] or "")  # GeoPackage's word for none
    crs = None if undefined else meta["crs"]
    last_resort = "name" if _EXPORTED.issubset(names) else None
    return Records(str(source), columns, records, True, crs, field=field, last_resort=last_resort)


def beside(file: Location, suffix: str) -> Location | None:
    """The file of the same name with this suffix, in either case."""
    stem = PurePath(file.name).stem
    spellings = (file.sibling(stem + case) for case in (suffix, suffix.upper()))
    return next((found for found in spellings if found.is_visible()), None)


def read_shapefile(source: Location, field: str | None) -> Records:
    parts = {suffix: beside(source, suffix) for suffix in (".shx", ".dbf", ".prj", ".cpg")}
    if not parts[".shx"]:
        raise InputError(
            f"{source} has no .shx file beside it. Copy its .shx, .dbf and .prj files too."
        )
    files = {f"copy{suffix}": file for suffix, file in {".shp": source, **parts}.items() if file}
    if source.size() < 2 * int.from_bytes(source.read(28)[24:]):  # its length in 16-bit words
        raise InputError(f"{source} is truncated: its last features are missing. Copy it again.")
    with _copied(files) as folder:
        found = _read(folder / "copy.shp", None, source, field)
    if not parts[".dbf"]:
        log.warning("%s has no .dbf file beside it, so its features have no columns.", source)
    return replace(found, files=tuple(files.values()))


def read_geopackage(source: Location, field: str | None) -> Records | None:
    """None if it holds only rasters."""
    files = {"copy.gpkg": source}
    if (recent := source.sibling(f"{source.name}-wal")).is_visible():
        files["copy.gpkg-wal"] = recent  # the edits of a GIS that still has the file open
    with _copied(files) as folder:
        with closing(sqlite3.connect(folder / "copy.gpkg")) as database:
            tables = "SELECT sql FROM sqlite_master WHERE sql LIKE 'CREATE%VIRTUAL%TABLE%USING%'"
            if not all(_INDEX.match(sql) for (sql,) in database.execute(tables)):
                raise InputError(
                    f"{source} has a virtual table, which could name another file. Save the layer "
                    "as a new GeoPackage."
                )
            layers = "SELECT table_name FROM gpkg_contents WHERE data_type = 'features'"
            names = [name for (name,) in database.execute(layers)]
        if not names:
            return None
        layer, field = chosen_layer(names, field, source)
        return replace(_read(folder / "copy.gpkg", layer, source, field), files=(source,))
