"""A store's tables as CSV."""

from itertools import product
from typing import TYPE_CHECKING, Any

from dlss_dask.arguments import Address, StorageOptions
from dlss_dask.store.result import MapClass, Result
from dlss_dask.store.user_files import write_csv

if TYPE_CHECKING:
    import xarray as xr


def write_patch_scores(
    compared: "xr.Dataset", path: Address, storage_options: StorageOptions = None
) -> None:
    """A compare store's scores, one method and patch to a row."""
    places = ["patch", "patch_row", "patch_col", "patch_height", "patch_width", "patch_classes"]
    header = ["algorithm", "tuned_on_truth", *places, "oa", "aa", "kappa", "seconds", "error"]
    like = compared["oa"]
    columns = [compared[name].broadcast_like(like).transpose(*like.dims).values for name in header]
    cells = product(*map(range, like.shape))
    write_csv(
        path, header, ([column[cell] for column in columns] for cell in cells), storage_options
    )


def write_classes(
    result: Result, name: str, path: Address, storage_options: StorageOptions = None
) -> None:
    """A map's classes, with their areas and, for `labels`, their mean spectra."""
    header, area = list(MapClass._fields), result.pixel_area
    rows: list[list[Any]] = [list(one) for one in result.classes(name)]
    if area:
        header.append("area_m2")
        rows = [[*row, row[-1] and row[-1] * area] for row in rows]
    if name == "labels":
        store = result.store
        if "wavelength" in result.attrs["arrays"]:
            header += [f"{wavelength:g} nm" for wavelength in store.read("wavelength")]
        else:
            header += [f"band {band}" for band in store.read("band")]
        rows = [[*row, *mean] for row, mean in zip(rows, store.read("class_spectrum"), strict=True)]
    write_csv(path, header, rows, storage_options)
