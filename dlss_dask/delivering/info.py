"""`info`: what was understood of an input, or what a store holds."""

import os
from typing import Any, Unpack

import numpy as np

from dlss_dask.arguments import Source, StoreLike
from dlss_dask.diffusion.spectra import band_ranges, complete_pixels, live_bands
from dlss_dask.inputs.opening import ReadOptions, open_input
from dlss_dask.readers.cube import Cube
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.group import Store
from dlss_dask.store.manifest import MANIFEST, read_attributes
from dlss_dask.store.result import Result
from dlss_dask.tables import Facts, ranges_text
from dlss_dask.tiling import Grid

_SAMPLED_BYTES = 256 * 2**20


def info(source: Source | StoreLike, **options: Unpack[ReadOptions]) -> dict[str, Any]:
    """Describe an input, as `open_cube` takes it, or a result: its store or its Dataset.

    For an input this includes the bands and pixels that `segment` would drop. In a large scene
    those come from a sample of windows, and ``sampled`` is then true.

    Parameters
    ----------
    source, **options
        As for `open_cube`.
    """
    if isinstance(source, str | os.PathLike) or _is_result(source):
        store = Store.at(source, options.get("storage_options"))
        with store.location.reading():
            ours = any((store.location / key).is_visible() for key in (".zattrs", MANIFEST))
        if ours and (attrs := read_attributes(store)):
            return Facts(_describe_store(store, attrs))
    cube = open_input(source, options)
    with Location(cube.name).reading():
        return Facts(_describe_cube(cube))


def _is_result(source: object) -> bool:
    """Whether it is the Dataset of a store of ours. That of `convert` is a scene."""
    attrs = getattr(source, "attrs", {}) if hasattr(source, "data_vars") else {}
    return "dlss_dask_format" in attrs and attrs.get("kind") != "convert"


def _describe_cube(cube: Cube) -> dict[str, Any]:
    grid = Grid.of_tiles(cube.shape, (128, 128))
    most = max(1, _SAMPLED_BYTES // (grid.largest * cube.stored_shape[2] * 4))
    picks = np.unique(np.linspace(0, len(grid) - 1, min(most, len(grid))).astype(int))
    pixels = np.concatenate([cube.read(grid[i]).reshape(-1, cube.bands.size) for i in picks])
    low, high = band_ranges(pixels)
    live = live_bands(low, high)
    wavelengths, swath = cube.wavelengths, not cube.georeference
    return {
        "kind": "cube",
        "input": cube.name,
        "product": cube.product,
        "variable": cube.variable,
        "shape": [*cube.shape, cube.stored_shape[2]],
        "dtype": cube.dtype.name,
        "wavelengths_nm": None if wavelengths is None else [wavelengths.min(), wavelengths.max()],
        "nodata": list(cube.nodata),
        "scale": sorted(set(cube.scale)),
        "offset": sorted(set(cube.offset)),
        **(cube.georeference.describe() if cube.georeference else {"crs": None}),
        **({"placed_by": cube.geolocation.description} if swath and cube.geolocation else {}),
        "bands_used": int(live.sum()),
        "bands_marked_bad": ranges_text(cube.bad_bands),
        "bands_missing": ranges_text(cube.bands[high < low]),
        "bands_constant": ranges_text(cube.bands[(high == low) & ~live]),
        "nodata_share": float(1 - complete_pixels(pixels, live).mean()),
        "sampled": picks.size < len(grid),
        "notes": list(cube.notes),
    }


def _describe_store(store: Store, attrs: dict[str, Any]) -> dict[str, Any]:
    result = Result(store, attrs)
    found = {
        "kind": attrs["kind"],
        "store": str(store),
        "status": attrs["status"],
        "format_version": attrs["dlss_dask_format"],
        "written_by": f"dlss-dask {attrs['dlss_dask_version']}",
        "input": attrs["input"],
        "product": attrs.get("input_product"),
        "shape": list(result.shape),
        **(result.georeference.describe() if result.georeference else {"crs": None}),
        "parameters": attrs["parameters"],
        "notes": result.notes,
    }
    if swath := attrs.get("geolocation"):
        found["placed_by"] = swath["by"]
        found["notes"] += filter(None, [swath.get("problem")])
    if attrs["status"] != "complete":
        return found | {"notes": [f"Run the same `{attrs['kind']}` command again to resume."]}
    if attrs["kind"] == "segment":
        found |= {"maps": list(result.maps()), "tiles": len(result.tiles)}
        found["fallbacks"] = dict(result.fallbacks())
        if "tile_labels" in result.maps():
            found["tile_seconds"] = round(float(store.read("tile_seconds").sum()), 1)
        found["bands_dropped"] = attrs["bands_dropped"]
        answers = AnswerLog(result).read()
        listed = {one.key for one in answers.legend_classes()}
        names = [one.name for one in answers.registry if one.key in listed]
        found |= {"answers": answers.counts.total(), "taught_classes": names}
        found |= {name: attrs[name] for name in ["novel_share"] if name in attrs}
        if applied := attrs.get("applied"):
            found |= {"applied_from": applied["store"], "novel_share": applied["novel_share"]}
        found["notes"] += filter(
            None, [*attrs.get("answer_notes", ()), attrs.get("taught_warning")]
        )
        found["classes"] = store.array("class").shape[0]
        found["runners_up"] = [count for count, _ in attrs["class_candidates"][1:]]
    elif attrs["kind"] == "compare":
        found["patches"] = store.array("patch").shape[0]
        found["patches_left_out"] = attrs["patches_left_out"]
    return found
