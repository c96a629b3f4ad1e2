"""`plot`: a store's maps, image and class spectra on Matplotlib axes."""

import logging
import math

import numpy as np
import pyproj
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D

from dlss_dask.arguments import StorageOptions, StoreLike
from dlss_dask.delivering.class_statistics import map_warnings
from dlss_dask.delivering.figures.map_images import (
    map_image,
    north_up,
    overview_step,
    short_name,
)
from dlss_dask.delivering.figures.preview import Preview
from dlss_dask.delivering.figures.spectra_plot import draw_spectra
from dlss_dask.delivering.rasters.map_grids import (
    CONTINUOUS_MAPS,
    PROBABILITIES,
    check_has_map,
    continuous_maps,
    stored_layout,
)
from dlss_dask.errors import InputError, check_choice
from dlss_dask.store.answers.answer_log import warn_if_behind
from dlss_dask.store.result import MapClass, Result

log = logging.getLogger("dlss_dask")

_MAX_SIDE = 1500
"""A longer map shows every n-th pixel."""
_LEGEND_ROWS, _MAX_CLASSES = 20, 60


def _draw_image(ax: Axes, image: np.ndarray, result: Result) -> None:
    """An overview as it is stored, in map coordinates with north up, or else in pixels."""
    (height, width), place = result.shape, result.georeference
    bottom, right = np.multiply(image.shape[:2], overview_step(result.shape, _MAX_SIDE))
    placed = place is not None and bool(place.crs)
    matrix = place.transform if place and placed else (1, 0, -0.5, 0, 1, -0.5)
    to_axes = Affine2D(np.reshape([*matrix, 0, 0, 1], (3, 3)).astype(float))
    ax.imshow(
        image,
        extent=(0, right, bottom, 0),
        origin="upper",
        interpolation="nearest",
        transform=to_axes + ax.transData,
    )
    corners = to_axes.transform([(0, 0), (width, 0), (0, height), (width, height)])
    (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
    ax.set(xlim=(west, east), ylim=(north, south), xlabel="column", ylabel="row", aspect=1)
    if place and place.crs:
        crs = pyproj.CRS.from_user_input(place.crs)
        ax.set_ylim(south, north)
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(nbins=4)
        if crs.is_geographic:
            squeeze = max(math.cos(math.radians((south + north) / 2)), 0.01)
            ax.set(xlabel="longitude", ylabel="latitude", aspect=1 / squeeze)
        else:
            unit = crs.axis_info[0].unit_name
            ax.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")


def _draw_legend(ax: Axes, classes: list[MapClass]) -> None:
    entries = [(one.color, short_name(one.name)) for one in classes if one.pixels != 0]
    if len(entries) > _MAX_CLASSES:
        entries[_MAX_CLASSES - 1 :] = [("none", f"and {len(entries) - _MAX_CLASSES + 1:,} more")]
    legend = ax.legend(
        [Patch(facecolor=color) for color, _ in entries],
        ["class"] * len(entries),  # Matplotlib may drop a name that starts with an underscore
        loc="upper left",
        bbox_to_anchor=(1.02, 1),
        borderaxespad=0,
        frameon=False,
        fontsize="small",
        ncols=max(math.ceil(len(entries) / _LEGEND_ROWS), 1),
    )
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def plot(
    store: StoreLike,
    what: str = "map",
    ax: Axes | None = None,
    *,
    storage_options: StorageOptions = None,
) -> Axes:
    """Draw a map with its legend, the scene's image, or the classes' mean spectra.

    The axes are in the scene's CRS, so that vectors can be drawn on top, or else in pixels. A side
    of over 1,500 pixels shows every n-th. Nodata is transparent.

    Parameters
    ----------
    store, storage_options
        As for `score`.
    what : str, default="map"
        "map" is ``taught_labels`` if there are answers, else ``labels``, and "spectra" are those
        of its classes. "image" is the scene in false colour. Or name a map: ``labels``,
        ``confidence``, ``tile_labels``, ``taught_labels``, ``taught_confidence`` or ``novelty``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not (ax is None or isinstance(ax, Axes)):
        raise InputError(f"ax must be one Matplotlib Axes; got {type(ax).__name__}.")
    result = Result.open(store, "segment", storage_options)
    layout, maps = stored_layout(result), [*result.maps(), *continuous_maps(result)]
    if what != PROBABILITIES:  # which are never drawn
        check_has_map(result, what)
    check_choice("what", what, ["map", "image", "spectra", *maps])
    name = what if what in maps else maps[0]
    if what in ("map", "spectra", "taught_labels", "taught_confidence", "novelty"):
        warn_if_behind(result)
    if ax is None:
        from matplotlib import pyplot  # which chooses a backend

        ax = pyplot.subplots(figsize=(8, 4.8), layout="compressed")[1]
    title = name.replace("_", " ").capitalize()
    if what == "image":
        _draw_image(ax, Preview(result, _MAX_SIDE).false_color(), result)
        title = "False colour"
    elif what == "spectra":
        draw_spectra(ax, result, name, Preview(result, _MAX_SIDE))
        title += ": mean spectra"
    else:  # north_up is its own inverse
        _draw_image(ax, north_up(map_image(layout, name, _MAX_SIDE), result.georeference), result)
    if name in CONTINUOUS_MAPS:
        ax.figure.colorbar(ScalarMappable(Normalize(0, 1), "viridis"), ax=ax)
    elif what != "image":
        _draw_legend(ax, result.classes(name))
        for warning in map_warnings(layout, name):
            log.warning("%s", warning)
    ax.set_title(title)
    return ax
