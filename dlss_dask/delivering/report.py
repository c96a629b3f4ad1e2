"""`report`: one self-contained HTML page about a store."""

import io
from collections import Counter
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from dlss_dask.arguments import Address, Source, StorageOptions, StoreLike
from dlss_dask.delivering.map_images import comparison_maps, map_image
from dlss_dask.delivering.pictures import data_url, png, side_by_side
from dlss_dask.delivering.preview import Preview
from dlss_dask.delivering.ranking_table import summary
from dlss_dask.delivering.score import score
from dlss_dask.diffusion.method import FALLBACKS
from dlss_dask.errors import InputError
from dlss_dask.store.location import Location
from dlss_dask.store.replacing import check_apart, check_replaceable
from dlss_dask.store.result import Result
from dlss_dask.store.user_files import write_file

_LONGEST = 1000


def _inline(figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return data_url(content.getvalue())


def _spectra(result: Result, name: str, preview: Preview) -> Figure:
    """Exact means for `labels`; for a taught map, means rebuilt from the stored features."""
    classes = result.classes(name)
    if name == "labels":
        means = list(result.store.read("class_spectrum"))
    else:
        labels = preview.map(name)
        classes = [one for one in classes if (labels == one.value).any()]
        means = [preview.mean_spectrum(preview.features[labels == one.value]) for one in classes]
    order = np.argsort(preview.positions)
    positions = preview.positions[order].astype(float)
    steps = np.diff(positions)
    gaps = 1 + np.flatnonzero(steps > (3 * np.median(steps) if steps.size > 20 else np.inf))
    figure = Figure((9, 3.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for one, mean in zip(classes, means, strict=True):
        line = (np.insert(values, gaps, np.nan) for values in (positions, mean[order]))
        axes.plot(*line, color=one.color, marker="." if positions.size < 30 else "")
    axes.set(xlabel=preview.axis_name, ylabel="mean value")
    return figure


def _tile_times(result: Result) -> Figure:
    figure = Figure((4.2, 3.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(result.store.read("tile_seconds").reshape(result.tiles.counts), vmin=0)
    axes.set(xticks=[], yticks=[])
    figure.colorbar(image, label="seconds of DLSS")
    return figure


def _segment_parts(
    result: Result, truth: Source | None, truth_variable: str | None
) -> dict[str, Any]:
    preview, store = Preview(result, _LONGEST), result.store
    maps = [name for name in result.maps() if name != "tile_labels"]
    taken = Counter(filter(None, ",".join(store.read("tile_fallback").tolist()).split(",")))
    scores = None
    if truth is not None:
        credentials = store.location.options
        scores = score(
            store.location.url, truth, truth_variable=truth_variable, storage_options=credentials
        )
    return {
        "scene": data_url(png(preview.false_color())),
        "step": preview.step,
        "images": {
            name: data_url(png(map_image(result, name, _LONGEST)))
            for name in (*result.maps(), "confidence")
        },
        "legends": {name: result.classes(name) for name in maps},
        "spectra": {name: _inline(_spectra(result, name, preview)) for name in maps},
        "pixel_area": result.pixel_area,
        "tiles": len(result.tiles),
        "seconds": float(store.read("tile_seconds").sum()),
        "tile_times": _inline(_tile_times(result)),
        "fallbacks": [(name, FALLBACKS[name], count) for name, count in taken.most_common()],
        "scores": scores,
    }


def report(
    store: StoreLike,
    path: Address,
    *,
    truth: Source | None = None,
    truth_variable: str | None = None,
    storage_options: StorageOptions = None,
) -> str:
    """Write an HTML page that needs no other file and no network, and return its path.

    For a `segment` store it shows the scene, the maps, their legends, areas and spectra,
    confidence, the tiles' times and fallbacks, and scores if `truth` is given (see `score`).
    For a `compare` store it shows the scores, t-tests and every method's map.
    """
    result, target = Result.open(store, None, storage_options), Location.of(path, storage_options)
    if not target.name.lower().endswith((".html", ".htm")):
        raise InputError(f"{target} must end in .html.")
    check_apart(target, result.store.location, result.attrs)
    check_replaceable(target, lambda file: b"dlss-dask report" in file.read(4096))
    if result.attrs["kind"] == "segment":
        parts = _segment_parts(result, truth, truth_variable)
    else:
        tests = summary(result.dataset().drop_dims(["y", "x"]).load().assign_attrs(metric="oa"))
        parts = {"tests": tests, "maps": _inline(side_by_side(comparison_maps(result), 5))}
    place = result.georeference
    templates = Environment(loader=PackageLoader("dlss_dask.delivering"), autoescape=True)
    page = templates.get_template("report.html").render(
        title=Location(result.attrs["input"]).name,
        attrs=result.attrs,
        shape=result.shape,
        crs=place and place.describe()["crs"],
        **parts,
    )
    write_file(path, page.encode(), storage_options)
    return str(target)
