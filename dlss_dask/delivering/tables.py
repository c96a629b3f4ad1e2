"""A store's tables as CSV."""

from typing import TYPE_CHECKING, Any

from dlss_dask.delivering.class_statistics import class_areas
from dlss_dask.delivering.rasters.map_grids import MapLayout
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import write_csv
from dlss_dask.store.result import HECTARE, MapClass

if TYPE_CHECKING:
    import xarray as xr


def write_patch_scores(compared: "xr.Dataset", target: Location) -> None:
    """A compare store's scores, one method and patch to a row."""
    places = ["patch", "patch_row", "patch_col", "patch_height", "patch_width", "patch_classes"]
    header = ["algorithm", "tuned_on_truth", *places, "oa", "aa", "kappa", "seconds", "error"]
    like = compared["oa"]
    columns = [compared[name].broadcast_like(like).transpose(*like.dims).values for name in header]
    rows = zip(*(column.ravel() for column in columns), strict=True)
    write_csv(target.url, header, rows, target.options)


def write_classes(layout: MapLayout, name: str, target: Location) -> None:
    """A map's classes, with their areas and, unless they are the tiles' own, mean spectra."""
    result, header, classes = layout.result, list(MapClass._fields), class_areas(layout, name)
    rows: list[list[Any]] = [
        list(one[:-1]) if one.area_m2 is None else [*one, one.area_m2 / HECTARE] for one in classes
    ]
    if any(one.area_m2 is not None for one in classes):
        header += ["area_m2", "area_ha"]
    if name != "tile_labels":
        from dlss_dask.delivering.class_statistics import class_spectra

        store = result.store
        if "wavelength" in result.attrs["arrays"]:
            header += [f"{wavelength:g} nm" for wavelength in store.read("wavelength")]
        else:
            header += [f"band {band}" for band in store.read("band")]
        rows = [[*row, *mean] for row, mean in zip(rows, class_spectra(result, name), strict=True)]
    write_csv(target.url, header, rows, target.options)
