"""`report`: one self-contained HTML page about a store."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from dlss_dask.arguments import Address, Source, StorageOptions, StoreLike
from dlss_dask.assessing.score import score
from dlss_dask.assessing.validation import validation_scores
from dlss_dask.delivering.class_statistics import class_areas, map_warnings
from dlss_dask.delivering.figures.map_images import (
    comparison_maps,
    map_image,
    north_up,
    scale_bar,
    shade,
)
from dlss_dask.delivering.figures.pictures import data_url, encode_png, figure_png, side_by_side
from dlss_dask.delivering.figures.preview import Preview
from dlss_dask.delivering.figures.spectra_plot import draw_spectra
from dlss_dask.delivering.ranking_table import ranking_table
from dlss_dask.delivering.rasters.map_grids import MapLayout, continuous_maps, stored_layout
from dlss_dask.delivering.xml_text import xml_safe
from dlss_dask.diffusion.method import FALLBACKS
from dlss_dask.errors import InputError
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import check_not_input, check_replaceable, write_file
from dlss_dask.store.answers.answer_log import warn_if_behind
from dlss_dask.store.result import HECTARE, Result

log = logging.getLogger("dlss_dask")

_MAX_SIDE = 1000
"""The longest side of a picture, which keeps the page small enough to send by mail."""
_BAR_SHARE = 0.4
"""The most of a map's width that its scale bar takes."""
_RAMP_STOPS = 9
"""Enough for a browser's gradient to look like the maps' shading."""

Scores = dict[str, dict[str, Any]]


def _inline(figure: Figure) -> str:
    return data_url(figure_png(figure))


def _spectra(result: Result, name: str, preview: Preview) -> Figure:
    figure = Figure((9, 2.8), dpi=110, layout="constrained")
    draw_spectra(figure.subplots(), result, name, preview)
    return figure


def _tile_times(result: Result) -> Figure:
    figure = Figure((4.2, 3.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    seconds = result.store.read("tile_seconds").reshape(result.tiles.counts)
    image = axes.imshow(north_up(seconds, result.georeference), vmin=0)
    axes.set(xticks=[], yticks=[])
    figure.colorbar(image, label="seconds of DLSS")
    return figure


def _tiles(result: Result) -> dict[str, Any]:
    store, taken = result.store, result.fallbacks()
    return {
        "count": len(result.tiles),
        "seconds": float(store.read("tile_seconds").sum()),
        "times": _inline(_tile_times(result)),
        "fallbacks": [(name, FALLBACKS[name], count) for name, count in taken.most_common()],
    }


def _legend(layout: MapLayout, name: str) -> dict[str, Any]:
    """A map's classes, with hectares to as many decimals as show one pixel."""
    classes = class_areas(layout, name)
    pixels, area = sum(c.pixels for c in classes), sum(c.area_m2 or 0 for c in classes)
    pixel = area / max(pixels, 1)
    unit, size = ("Hectares", HECTARE) if area >= HECTARE else ("Square metres", 1)
    return {
        "classes": classes,
        "pixels": pixels,
        "area": area,
        "unit": unit,
        "size": size,
        "decimals": int(np.clip(np.ceil(-np.log10(pixel / size)), 0, 4)) if pixel else 0,
    }


def _crs_name(result: Result) -> str | None:
    import pyproj

    if not (place := result.georeference) or not place.crs:
        return None
    crs = pyproj.CRS.from_wkt(place.crs)
    code = crs.to_authority()
    return f"{crs.name} ({':'.join(code)})" if code else crs.name


def _assessments(result: Result, scores: Scores | None) -> tuple[list[Scores], str | None]:
    """The scores for the truth and for recorded validation answers, or why those give none."""
    found = [scores] if scores else []
    if any("sample" in entry for entry in (scores or {}).values()):
        return found, None
    try:
        recorded = validation_scores(result)
    except InputError as error:
        log.warning("The report leaves out the validation sample. %s", error)
        return found, str(error)
    return ([recorded] if recorded else []) + found, None


def _segment_parts(result: Result, scores: Scores | None) -> dict[str, Any]:
    preview, layout, maps = Preview(result, _MAX_SIDE), stored_layout(result), list(result.maps())
    whole, applied = [name for name in maps if name != "tile_labels"], result.attrs.get("applied")
    assessments, unscored = _assessments(result, scores)
    ramp = shade(np.linspace(0, 1, _RAMP_STOPS))[:, :3]
    return {
        "main": maps[0],
        "warnings": map_warnings(layout, maps[0]),
        "scene": data_url(encode_png(north_up(preview.false_color(), result.georeference))),
        "step": preview.step,
        "images": {
            name: data_url(encode_png(map_image(layout, name, _MAX_SIDE)))
            for name in (*maps, *continuous_maps(result))
        },
        "ramp": ", ".join(f"#{color.tobytes().hex()}" for color in ramp),
        "bar": scale_bar(layout, _BAR_SHARE * result.shape[1]),
        "legends": {name: _legend(layout, name) for name in whole},
        "spectra": {name: _inline(_spectra(result, name, preview)) for name in whole},
        "assessments": assessments,
        "unscored": unscored,
        "applied": applied and applied | {"store": Location(applied["store"]).name},
        "bands": preview.positions.tolist(),
        "has_wavelengths": preview.has_wavelengths,
        "files": [Location(file).name for file in result.attrs.get("input_files", ())],
        "window": result.window,
        "notes": result.notes,
        "tiles": _tiles(result) if "tile_labels" in maps else None,
    }


def report(
    store: StoreLike,
    path: Address,
    *,
    truth: Source | None = None,
    truth_variable: str | None = None,
    field: str | None = None,
    legend: Address | Mapping[int, str] | None = None,
    unlabelled: int | str | None = "auto",
    storage_options: StorageOptions = None,
) -> str:
    """Write an HTML page that needs no other file and no network, and return its path.

    For a `segment` store it shows the map with its legend and areas, its accuracy, spectra and
    confidence, how the input was read, and the tiles' details. Accuracy comes from `truth`, which
    goes to `score` with `truth_variable`, `field` and `legend`, and from a validation sample that
    was answered in the workbench.
    For a `compare` store it shows the scores, t-tests and every method's map.

    Parameters
    ----------
    path : path or URL
        The page to write.
    store, truth, truth_variable, field, legend, unlabelled, storage_options
        As for `score`.
    """
    result, target = Result.open(store, None, storage_options), Location.of(path, storage_options)
    if not target.name.lower().endswith((".html", ".htm")):
        raise InputError(f"{target} must end in .html.")
    check_not_input(target, result.store.location, result.attrs)
    check_replaceable(target, lambda file: b"dlss-dask report" in file.read(4096))
    if result.attrs["kind"] == "segment":
        scores = None
        if truth is not None:
            scores = score(
                store,
                truth,
                truth_variable=truth_variable,
                field=field,
                legend=legend,
                unlabelled=unlabelled,
                storage_options=storage_options,
            )
        elif (truth_variable, field, legend, unlabelled) != (None, None, None, "auto"):
            raise InputError(
                "--truth-variable, --unlabelled, --field and --legend describe a truth. Give one "
                "with --truth."
            )
        else:
            warn_if_behind(result)
        parts = _segment_parts(result, scores)
    else:
        if truth is not None:
            log.warning("A compare store is scored against its own truth, so --truth is not used.")
        tests = ranking_table(
            result.dataset().drop_dims(["y", "x"]).load().assign_attrs(metric="oa")
        )
        parts = {"tests": tests, "maps": _inline(side_by_side(comparison_maps(result), 5))}
    templates = Environment(loader=PackageLoader("dlss_dask.delivering"), autoescape=True)
    page = templates.get_template("report.html").render(
        title=Location(result.attrs["input"]).name,
        attrs=result.attrs,
        shape=result.shape,
        crs=_crs_name(result),
        **parts,
    )
    write_file(path, xml_safe(page).encode(), storage_options)
    return str(target)
