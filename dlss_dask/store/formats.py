"""The store's format versions, and how an older one is read as the present one."""

from typing import Any

from dlss_dask._version import __version__
from dlss_dask.errors import InputError
from dlss_dask.store.group import Store

FORMAT_VERSION = 2
VERSION_KEY = "dlss_dask_format"

_ATTRIBUTES_1 = f"""{VERSION_KEY} dlss_dask_version kind status run input input_shape georeference
    input_fingerprint parameters layout bands_dropped class_candidates taught patches_left_out"""
_ARRAYS_1 = {
    "segment": """labels confidence class class_name class_color class_pixels class_spectrum band
        tile tile_labels tile_row tile_col tile_height tile_width tile_classes tile_mode_row
        tile_mode_col tile_seconds tile_fallback taught_labels taught_class taught_class_name
        taught_class_color taught_class_pixels""",
    "compare": """truth labels algorithm versus tuned_on_truth patch patch_classes patch_row
        patch_col patch_height patch_width oa aa kappa seconds error mean_difference ci_low ci_high
        t_statistic t_statistic_paper degrees_of_freedom p_value p_holm test_note""",
    "convert": "cube band",
}


def check_version(store: Store, attrs: dict[str, Any]) -> None:
    """Refuse a newer format by name."""
    if attrs.get(VERSION_KEY, FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{store} has store format {attrs[VERSION_KEY]}, written by dlss-dask "
            f"{attrs.get('dlss_dask_version')}. This is dlss-dask {__version__}, which reads "
            f"formats up to {FORMAT_VERSION}. Upgrade dlss-dask."
        )


def upgrade_attributes(store: Store, attrs: dict[str, Any]) -> dict[str, Any]:
    """The attributes as the present format has them. The store changes when it is next written."""
    if attrs[VERSION_KEY] != 1:
        return attrs
    own = {name: attrs[name] for name in _ATTRIBUTES_1.split() if name in attrs}
    arrays = _ARRAYS_1[attrs["kind"]].split()
    if place := attrs["georeference"]:
        rotated = place["transform"][1] or place["transform"][3]
        arrays += ["spatial_ref"] if rotated else ["spatial_ref", "x", "y"]
    if attrs["kind"] != "compare" and (store.location / "wavelength/.zarray").is_file():
        arrays.append("wavelength")
    # Format 1 kept the work for every K in one folder, which only a finished run vouches for.
    editions = {} if attrs["status"] == "complete" else {"classes": "classes-unfinished"}
    return own | {"arrays": sorted(arrays), "editions": editions}
