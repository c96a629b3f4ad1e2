"""`score`: a store's maps against a truth raster, block by block."""

from typing import Any

import numpy as np

from dlss_dask.arguments import Source, StorageOptions, StoreLike
from dlss_dask.errors import InputError
from dlss_dask.evaluation.metrics import accuracy, pair_counts, scores_of
from dlss_dask.readers.layers import layer_of, read_classes
from dlss_dask.store.answers import warn_if_behind
from dlss_dask.store.result import Result


def score(
    store: StoreLike,
    truth: Source,
    *,
    truth_variable: str | None = None,
    storage_options: StorageOptions = None,
) -> dict[str, dict[str, Any]]:
    """OA, AA and Cohen's κ of each map in a store, over the pixels that the truth labels.

    Classes are first matched to the truth's by the Hungarian method, except in
    ``taught_labels`` where every answer is a number. Pixels that are nodata are left out.

    Parameters
    ----------
    store : path, URL or the Dataset that `segment` returned
    truth : path, URL or array
        Class numbers on the scene's grid; 0 is unlabelled.
    truth_variable : str, optional
        The array to read where the truth file holds several.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    dict
        ``oa``, ``aa``, ``kappa``, ``pixels`` and ``matched`` under each map's name.
        ``tile_labels`` is matched within each tile: ``tiles`` lists those scores, and its own are
        their mean, weighted by labelled pixels.
    """
    result = Result.open(store, "segment", storage_options)
    warn_if_behind(result)
    layer, tiles = layer_of(result, truth, "truth", truth_variable), result.tiles
    pairs: dict[str, list[np.ndarray]] = {n: [] for n in result.maps() if n != "tile_labels"}
    per_tile: list[dict[str, Any]] = []
    for block in result.blocks:
        classes = read_classes(layer, block)
        if not classes.any():
            continue
        for name, found in pairs.items():
            found.append(pair_counts(result.store.read(name, block), classes))
        labels = result.store.read("tile_labels", block)
        for tile in tiles.touching(block):
            inside = tiles[tile].within(block)
            if (scores := accuracy(labels[inside], classes[inside])).pixels:
                per_tile.append({"tile": tile, **tiles[tile]._asdict(), **scores._asdict()})
    if not per_tile:
        raise InputError(
            f"The truth ({layer.name}) labels no valid pixel of the scene. Classes are numbers "
            "above 0."
        )
    named = result.attrs.get("taught") and not all(
        name.isdecimal() for name in result.store.read("taught_class_name").tolist()
    )
    report: dict[str, dict[str, Any]] = {}
    for name, found in pairs.items():
        match = name == "labels" or bool(named)
        report[name] = scores_of(np.concatenate(found), match=match)._asdict() | {"matched": match}
    weights = [tile["pixels"] for tile in per_tile]
    report["tile_labels"] = {
        **{
            figure: float(np.average([tile[figure] for tile in per_tile], weights=weights))
            for figure in ("oa", "aa", "kappa")
        },
        "pixels": sum(weights),
        "matched": True,
        "tiles": sorted(per_tile, key=lambda tile: tile["tile"]),
    }
    return report
