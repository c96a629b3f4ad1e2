"""Reads Shapefile, GeoPackage, dBASE and the geometries of other formats with pyogrio.

GDAL sees only a copy under a name of ours, whose first bytes have been checked. So no other driver
claims the file, and no address or credential reaches GDAL.
"""

import codecs
import logging
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePath

import shapely

from dlss_dask.errors import InputError
from dlss_dask.labels.files import qgis_styles
from dlss_dask.labels.files.answer_layers import AREAS, POINTS, joined_layers
from dlss_dask.labels.files.categories import Categories, category, merged, value_key
from dlss_dask.labels.files.records import (
    MALFORMED_SHAPE,
    Record,
    Records,
    beside,
    chosen_layer,
    column_name,
    unread_format,
)
from dlss_dask.storage.location import Location
from dlss_dask.threads import ignoring_warnings

log = logging.getLogger("dlss_dask")

MAX_BYTES = 2**29
"""Features are held in memory, where they take a few times their size on disk."""
MAX_FEATURES = 1_500_000
"""In a text format. Points with one attribute reach the limit of size first."""
_INDEX = re.compile(r"""(?i)CREATE VIRTUAL TABLE ("[^"]*"|'[^']*'|\w+) USING (rtree|fts\d)\b""")
"""The virtual tables that a GeoPackage may have. Others can stand for another file."""
_EXPORTED = frozenset({"value", "name", "color", "pixels"})
"""The columns of the polygons that `export` writes."""


def check_feature_count(count: int, name: str) -> None:
    if count > MAX_FEATURES:
        raise InputError(
            f"{name} has {count:,} features, and the limit is {MAX_FEATURES:,}. Split it, or save "
            "it as a GeoPackage."
        )


def ogr_geometries(
    records: Sequence[Record], document: str, suffix: str, vertices: Mapping[int, int]
) -> list[Record]:
    """The records with their geometries, from a document of ours that names each by its index.

    GDAL drops a malformed part in silence, so each must keep as many `vertices` as it was given.
    """
    from pyogrio import raw

    found = list(records)
    if not any(vertices.values()):
        return found
    with tempfile.TemporaryDirectory() as folder, ignoring_warnings(Warning):
        (path := Path(folder, f"copy{suffix}")).write_text(document, "utf-8")
        _, _, binary, (names,) = raw.read(path, columns=["name", "Name"], force_2d=True)
        shapes = dict(zip(map(int, names), shapely.from_wkb(binary, on_invalid="fix"), strict=True))
    for index, count in vertices.items():
        whole = shapely.get_num_coordinates(shape := shapes.get(index)) >= count
        change = {"geometry": shape} if whole else {"problem": MALFORMED_SHAPE}
        found[index] = found[index]._replace(**change)
    return found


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


def _stated_encoding(cpg: Path) -> str | None:
    """Esri writes code pages as 65001, 88591 or ANSI 1252."""
    text = cpg.read_bytes()[:100].decode("ascii", "ignore").strip() if cpg.exists() else ""
    if page := re.fullmatch(r"(?i)(?:ANSI|OEM|CP|Windows)?[ -]*(\d[\d-]*)", text):
        part = re.fullmatch(r"8859-?(\d+)|2859(\d)", page[1])
        text = f"iso8859-{part[1] or part[2]}" if part else f"cp{page[1]}"
    with suppress(LookupError, ValueError):
        return "utf-8" if text == "cp65001" else codecs.lookup(text).name
    return None


def _dbase_encoding(table: Path, source: Location) -> str | None:
    """That of the .cpg file, else UTF-8 if it fits. None leaves it to the header's code page."""
    if stated := _stated_encoding(table.with_suffix(".cpg")):
        return stated
    table.with_suffix(".cpg").unlink(missing_ok=True)
    content = table.read_bytes()
    start = int.from_bytes(content[8:10], "little")
    names = (content[at : at + 10].partition(b"\0")[0] for at in range(32, start - 32, 32))
    with suppress(UnicodeError):
        b" ".join([*names, content[start:]]).decode()
        return "utf-8"
    if content[29:30] not in b"\0\x57":  # none, or whichever the writer's system had
        return None
    log.warning(
        "%s states no encoding and is not UTF-8, so it was read as Windows-1252. If names look "
        "wrong, write the code page in a .cpg file beside it.",
        source,
    )
    return "cp1252"


def _read(
    path: Path, layer: str | None, source: Location, field: str | None, encoding: str | None = None
) -> Records:
    from pyogrio import raw

    def decoded(cell: object) -> object:
        if not (encoding and isinstance(cell, str)) or cell.isascii():
            return cell
        try:
            return cell.encode("latin-1").decode(encoding)
        except UnicodeError:  # it matters only if it is a label, which is then refused
            return cell.encode("latin-1").decode(encoding, "replace")

    try:
        with ignoring_warnings(Warning):  # they name the copy, and matters such as measures
            meta, _, shapes, values = raw.read(
                path,
                layer=layer,
                force_2d=True,
                datetime_as_string=True,
                encoding=encoding and "ISO-8859-1",
            )
        columns = [str(decoded(name)) for name in meta["fields"]]
        cells = [list(map(decoded, column.tolist())) for column in values]
    except (RuntimeError, UnicodeError) as error:
        cause = str(error).replace(str(path.with_suffix("")), PurePath(source.name).stem)
        raise InputError(
            f"Cannot read {source}: {cause.split('; It might')[0].rstrip('.')}. Save it again "
            "from a GIS."
        ) from None
    names = list(map(column_name, columns))
    if shapes is None:  # a table
        shapes = [None] * len(cells[0] if cells else ())
    records = [
        Record(f"feature {n + 1}", {k: c[n] for k, c in zip(names, cells, strict=True)}, "", shape)
        for n, shape in enumerate(shapely.from_wkb(shapes, on_invalid="fix"))
    ]
    undefined = re.match(r'\w+\["Undefined', meta["crs"] or "")  # GeoPackage's word for none
    crs = None if undefined else meta["crs"]
    last_resort = "name" if _EXPORTED.issubset(names) else None
    return Records(str(source), columns, records, True, crs, field=field, last_resort=last_resort)


def read_dbase(source: Location) -> Records:
    """A table without geometries."""
    if source.read(14)[12:] != b"\0\0":
        raise InputError(f"{source} is not a dBASE table. Copy it again, or remove it.")
    files = {"copy.dbf": source, "copy.cpg": beside(source, ".cpg")}
    with _copied({name: file for name, file in files.items() if file}) as folder:
        table = folder / "copy.dbf"
        return _read(table, None, source, None, _dbase_encoding(table, source))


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
        encoding = _dbase_encoding(folder / "copy.dbf", source) if parts[".dbf"] else None
        found = _read(folder / "copy.shp", None, source, field, encoding)
    if not parts[".dbf"]:
        log.warning("%s has no .dbf file beside it, so its features have no columns.", source)
    return replace(found, files=tuple(files.values()))


def _categories(
    database: sqlite3.Connection, layer: str, source: Location
) -> dict[str, Categories]:
    """From the layer's default or only style, else one beside the file, and from coded domains."""
    styles, codes = [], []
    with suppress(sqlite3.OperationalError):  # there is no such table
        query = "SELECT styleQML, useAsDefault FROM layer_styles WHERE f_table_name = ?"
        styles = database.execute(query, [layer]).fetchall()
    with suppress(sqlite3.OperationalError):
        query = (
            "SELECT column_name, value, c.description FROM gpkg_data_columns JOIN "
            "gpkg_data_column_constraints c USING (constraint_name) "
            "WHERE table_name = ? AND constraint_type = 'enum'"
        )
        codes = database.execute(query, [layer]).fetchall()
    texts = [text for text, default in styles if default or len(styles) == 1]
    style = qgis_styles.parse_style(texts[-1] if texts else beside(source, ".qml"), source)
    found = qgis_styles.column_categories(style)
    for column, value, name in codes:
        key = column_name(column)
        found[key] = merged(found.get(key, {}), {value_key(value): category(name)})
    return found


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
            if not database.execute("PRAGMA table_info(gpkg_contents)").fetchall():
                raise unread_format(source, "SQLite or SpatiaLite")
            layers = "SELECT table_name FROM gpkg_contents WHERE data_type = 'features'"
            if not (names := [name for (name,) in database.execute(layers)]):
                return None
            if {*names} == {POINTS, AREAS} and ":" not in (field or ""):
                both = {n: _read(folder / "copy.gpkg", n, source, field) for n in (POINTS, AREAS)}
                return replace(joined_layers(both), files=(source,))
            layer, field = chosen_layer(names, field, source)
            categories = _categories(database, layer, source)
        found = _read(folder / "copy.gpkg", layer, source, field)
        return replace(found, files=(source,), categories=categories)
