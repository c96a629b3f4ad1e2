"""The lines of a sheet or the features of a vector file, and what their columns are called."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.labels.files.categories import Categories
from dlss_dask.labels.label_rules import LabelRules
from dlss_dask.storage.location import Location
from dlss_dask.tiling import Shape

PIXEL, MAP, DEGREES = ("row", "col"), ("x", "y"), ("longitude", "latitude")
POSITIONS = (PIXEL, MAP, DEGREES)
WKT = "wkt"
MALFORMED_SHAPE = "it is not a well-formed point, line or polygon"
FIELD_FLAG = "--field NAME (field= in Python)"

_SHOWN = 20
"""Problems that are listed. More would scroll the first ones away."""
_SPELLINGS = {
    "col": "column",
    "x": "easting pointx xcoord",
    "y": "northing pointy ycoord",
    "longitude": "longitude lon long lng londd decimallongitude",
    "latitude": "latitude lat latdd decimallatitude",
    WKT: "wkt wktgeom geomwkt wktgeometry geometrywkt geometry geom thegeom",
}
_ALIASES = {alias: name for name, aliases in _SPELLINGS.items() for alias in aliases.split()}
_CLASS_COLUMN = re.compile(
    r"(class|label|category|cover|landcover|landuse|lulc|lc)(name|id|value|code|type)?|classes|labels"
)
"""`id`, `name` and `code` are not among them: as often as not they tell features apart."""


class Record(NamedTuple):
    """One line or feature, not yet checked."""

    place: str
    """Where it is, for messages."""
    cells: Mapping[str, Any]
    """By `column_name`."""
    problem: str = ""
    geometry: Any = None
    """Shapely's, or in a picture also an `Area`."""
    in_pixels: bool = False
    """Whether the geometry is in the columns and rows of the source's picture."""
    erases: bool = False
    """Whether it is cut out of the areas before it."""


class Picture(NamedTuple):
    """The image that a source was drawn on."""

    shape: Shape | None
    scalable: bool = False
    """Whether it may be a resized view of the scene."""
    anchor: tuple[float, ...] | None = None
    """A column and a row, with their x and y."""
    unsure: bool = False
    """Whether its pixels may be one too low in both, so that the anchor must tell."""


@dataclass(frozen=True)
class Records:
    """All the lines or features of one source."""

    name: str
    columns: Sequence[str]
    """As the source spells them."""
    records: Sequence[Record]
    vector: bool = False
    crs: str | None = None
    """That of the geometries, if the file states it."""
    files: tuple[Location, ...] = ()
    field: str | None = None
    """The class column that the caller named."""
    last_resort: str | None = None
    """The class column if none has a usual name."""
    rules: LabelRules = LabelRules()  # noqa: RUF009 (it is frozen)
    picture: Picture | None = None
    categories: Mapping[str, Categories] = dataclasses.field(default_factory=dict)
    """The names and colours of values, by `column_name`."""

    def has(self, *names: str) -> bool:
        return {*names} <= {*map(column_name, self.columns)}

    def class_column(self) -> str:
        """The column that `field` names, else `label`, else the only one with a usual name."""
        names = list(dict.fromkeys(map(column_name, self.columns)))
        listed = f"Its columns are {listing(self.columns)}." if names else "It has no columns."
        if self.field is not None:
            if not self.has(found := column_name(self.field)):
                raise InputError(
                    f"There is no column {self.field!r} in {self.name}. {listed} Correct --field."
                )
            return found
        usual = [name for name in names if _CLASS_COLUMN.fullmatch(_letters(name))]
        if "label" in usual or len(usual) == 1:
            return "label" if "label" in usual else usual[0]
        if not usual and self.last_resort:
            return self.last_resort
        cause = f"could be {' or '.join(usual)}" if usual else "has no usual name, such as label"
        fix = f"Choose one with {FIELD_FLAG}." if names else "Add one named label."
        if styled := [name for name in names if name in self.categories]:
            fix += f" Its style names the values of {listing(styled)}."
        raise InputError(f"The class column of {self.name} {cause}. {listed} {fix}")


def _letters(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name)


def column_name(cell: object) -> str:
    """A column's name without case or padding, and a position's in one spelling."""
    name = str(cell).strip(" \t\xa0\ufeff#\"'").casefold()
    return _ALIASES.get(_letters(name), name)


def places_labels(names: Collection[str]) -> bool:
    """Whether columns of these names say what a label is for: a position or a cluster."""
    cluster = "cluster" in names and len(names) > 1
    return cluster or any(one in names and other in names for one, other in POSITIONS)


def chosen_layer(
    names: Sequence[str], field: str | None, source: object, kind: str = "layer"
) -> tuple[str, str | None]:
    """The only layer, or the one that a `field` of LAYER:COLUMN names, and the column."""
    for name in names:
        if field and field.startswith(f"{name}:"):
            return name, field[len(name) + 1 :] or None
    if len(names) > 1:
        raise InputError(
            f"{source} has several {kind}s: {listing(names)}. Save one in a file of its own, or "
            f"choose it with --field {kind.upper()}: or --field {kind.upper()}:COLUMN."
        )
    return names[0], field


def beside(file: Location, suffix: str) -> Location | None:
    """The file of the same name with this suffix, in either case."""
    stem = PurePath(file.name).stem
    spellings = (file.sibling(stem + case) for case in (suffix, suffix.upper()))
    return next((found for found in spellings if found.is_visible()), None)


def unread_format(file: Location, kind: str) -> InputError:
    return InputError(
        f"{file} is in the {kind} format, which is not read. Save it as a GeoPackage, Shapefile, "
        "GeoJSON or KML."
    )


def one_crs(systems: Collection[str | None], name: str) -> str | None:
    if len(systems) > 1:
        raise InputError(f"The features of {name} are in several CRSs. Save them in one.")
    return next(iter(systems), None)


def vertices(numbers: Any) -> np.ndarray:
    """(vertex, 2), from pairs of x and y or from a flat list of them."""
    found = np.array(numbers, float)
    if found.shape[1:] not in ((), (2,)) or not np.isfinite(found).all():
        raise ValueError
    return found.reshape(-1, 2)


def cell_text(value: object) -> str:
    return "" if value is None or value != value else str(value).strip()


def listing(names: Sequence[str], most: int = 30) -> str:
    shown = [name[:60] for name in names if name]
    return ", ".join(shown[:most] + ["…"] * (len(shown) > most))


def problems_error(head: str, source: object, problems: Sequence[tuple[str, object]]) -> InputError:
    """From the place and cause of each problem."""
    lines = [f"  {place}: {cause}" for place, cause in problems[:_SHOWN]]
    more = [f"  and {len(problems) - _SHOWN} more"] * (len(problems) > _SHOWN)
    head += f", because of {len(problems)} problem(s) in {source}:"
    return InputError("\n".join([head, *lines, *more]))
