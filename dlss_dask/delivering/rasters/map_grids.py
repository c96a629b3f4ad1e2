"""A store's maps as an export lays them out: as they are stored, or put on a map grid."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.georeference import Georeference
from dlss_dask.readers.geolocation import WGS84, is_geographic
from dlss_dask.segmenting.swath_record import SWATH
from dlss_dask.store.manifest import shown_arrays
from dlss_dask.store.result import MapClass, Result
from dlss_dask.tiling import Shape, Window

log = logging.getLogger("dlss_dask")

PROBABILITIES = "probabilities"
CONTINUOUS_MAPS = ("confidence", "taught_confidence", "novelty", PROBABILITIES)
"""The maps that hold numbers from 0 to 1, and not classes. The last has one for each class."""
UNCLASSIFIED = MapClass(0, "Unclassified", "#000000", 0)
_MAX_PIXELS = 2**23
"""The largest part of a map that is read whole to pick pixels from."""


@dataclass(frozen=True)
class MapLayout:
    """A store's maps on the grid of an export: their own, or an orthorectified one."""

    result: Result
    shape: Shape
    georeference: Georeference | None
    sources: Callable[[Window], np.ndarray] | None = None
    """The stored (row and column, y, x) that a window shows, −1 for none, unless it is the same."""
    swath: Mapping[str, Any] = field(default_factory=dict)
    """What places a map that stays in sensor geometry."""
    derived: Mapping[str, Any] = field(default_factory=dict)
    """Arrays that were made for this export, and stand in for stored maps."""
    min_confidence: float | None = None
    """Below it, those have 0 for "unclassified"."""
    min_pixels: int = 1
    """Smaller patches are merged in them."""

    def array(self, name: str) -> Any:
        """A map on the store's own grid."""
        return self.derived[name] if name in self.derived else self.result.store.array(name)

    @property
    def footprint(self) -> str:
        """A map that is 0 exactly where the scene has no data."""
        return next(self.result.maps())

    def nodata(self, name: str) -> float:
        return np.nan if name in CONTINUOUS_MAPS else 0

    def read(self, name: str, window: Window) -> np.ndarray:
        """A window of a map, with `nodata` where the scene has none."""
        found = self.sources(window) if self.sources else None

        def pick(name: str) -> np.ndarray:
            return self.array(name)[window.slices] if found is None else self._sample(name, found)

        values = np.asarray(pick(name))
        if name in CONTINUOUS_MAPS:
            values[pick(self.footprint) == 0] = np.nan
        return values

    def _sample(self, name: str, found: np.ndarray) -> np.ndarray:
        array, shown = self.array(name), found[0] >= 0
        values = np.zeros((*shown.shape, *array.shape[2:]), array.dtype)
        if shown.any():
            rows, cols = found[:, shown]
            top, left = int(rows.min()), int(cols.min())
            box = Window(top, left, int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)
            if len(array.shape) > 2 or box.height * box.width <= _MAX_PIXELS:
                values[shown] = array[box.slices][rows - top, cols - left]
            else:
                values[shown] = array[rows, cols]
        return values


def continuous_maps(result: Result) -> list[str]:
    return [name for name in CONTINUOUS_MAPS if name in shown_arrays(result.attrs)]


def check_has_map(result: Result, name: object) -> None:
    """Refuse a map that the store lacks, and say how to get it."""
    if name in (*result.maps(), *continuous_maps(result)):
        return
    if name == "tile_labels":
        cause = ". Only `segment` makes them, and not with --no-tile-labels."
    elif name not in ("taught_labels", "taught_confidence", "novelty", PROBABILITIES):
        return
    elif not result.attrs.get("taught"):
        cause = " yet. Run `teach` or `label` first."
    elif name == PROBABILITIES:
        return
    else:
        cause = ", as an earlier version painted its map. It comes once the answers change."
    raise InputError(f"{result.store} has no {name}{cause}")


def stored_layout(result: Result) -> MapLayout:
    swath = result.attrs.get("geolocation") or {}
    return MapLayout(result, result.shape, result.georeference, swath=swath)


def ortho_layout(result: Result) -> MapLayout:
    """The layout for `--ortho`."""
    if result.georeference:
        log.info("The map is on a map grid already, so --ortho changes nothing.")
        return stored_layout(result)
    if not (swath := result.attrs.get("geolocation")):
        raise InputError(
            f"{result.store} has nothing to place its map by: no lookup table, latitude and "
            "longitude, control points or RPCs. If the input has them, an earlier version made the "
            "store: run the same `segment` again to add them. Otherwise leave out --ortho."
        )
    try:
        layout = _orthorectify(result, swath)
    except InputError as error:
        raise InputError(
            f"The map in {result.store} cannot be placed by {swath['by']}: {error}. Correct that "
            "in the input and run the same `segment` again, or leave out --ortho."
        ) from None
    if layout.georeference and not layout.georeference.crs:
        log.warning("The input names no CRS for %s, so the export has none.", swath["by"])
    return layout


def _orthorectify(result: Result, swath: Mapping[str, Any]) -> MapLayout:
    from dlss_dask.delivering.rasters import orthorectification as ortho

    if "problem" in swath:
        raise InputError(swath["problem"])
    read: Callable[[Window], np.ndarray]
    if "grid" in swath or "crs" in swath:
        array = result.store.work(result.attrs["run"]).array(SWATH)
        read, crs = lambda at: array[:, *at.slices], swath.get("crs")
        if grid := swath.get("grid"):
            place = Georeference(grid["crs"], tuple(grid["transform"]))
            return MapLayout(result, array.shape[1:], place, read)
    else:
        if "points" in swath:
            crs = swath["points_crs"]
            model = ortho.fit_control_points(np.array(swath["points"]), crs)
        else:
            crs, model = WGS84, ortho.rpc_model(swath["rpcs"])
        read = partial(ortho.pixel_centres, model, result.shape, is_geographic(crs))
    cells = ortho.OrthoGrid(read, result.shape, crs)
    return MapLayout(result, cells.shape, cells.georeference, cells.sources)
