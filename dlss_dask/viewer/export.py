"""`export`: a store's content in the format that a file name asks for."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from dlss_dask.errors import InputError
from dlss_dask.io.location import Location
from dlss_dask.io.result import Result
from dlss_dask.io.tables import write_patch_scores


def export(store: Any, path: Any, *, storage_options: Mapping[str, Any] | None = None) -> str:
    """Write a compare store's scores as .csv, or all its maps as .png."""
    from dlss_dask.viewer.maps import comparison_maps
    from dlss_dask.viewer.pictures import side_by_side
    from dlss_dask.viewer.plots import save_figure

    result, target = (
        Result.open(store, "compare", storage_options),
        Location.of(path, storage_options),
    )
    suffix = PurePath(target.name).suffix.lower()
    if suffix == ".csv":
        write_patch_scores(result.store.dataset(), path, storage_options)
    elif suffix == ".png":
        save_figure(side_by_side(comparison_maps(result), 5), path, storage_options)
    else:
        raise InputError(f"{target} must end in .csv or .png.")
    return str(target)
