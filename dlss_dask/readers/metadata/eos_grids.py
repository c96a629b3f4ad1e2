"""The grid that an HDF-EOS5 file states in its structural metadata."""

import re
from collections.abc import Mapping, Sequence

from dlss_dask.readers.containers.container import Entry
from dlss_dask.readers.metadata.attributes import as_text, named, numbers_in

_WGS84_SPHERE = 12


def _degrees(packed: float) -> float:
    """From GCTP's DDDMMMSSS.SS."""
    size = abs(packed)
    return (size // 1e6 + size % 1e6 // 1e3 / 60 + size % 1e3 / 3600) * (-1 if packed < 0 else 1)


def eos_grid(
    entry: Entry, others: Sequence[Entry], size: Mapping[str, int]
) -> tuple[int | None, tuple[float, ...]] | None:
    """The EPSG code, if it is known, and the transform of an array under HDFEOS/GRIDS."""
    grid = re.match(r"HDFEOS/GRIDS/([^/]+)/", entry.name)
    metadata = next((other for other in others if other.leaf == "structmetadata.0"), None)
    if not grid or not metadata:
        return None
    own = as_text(metadata.values()).partition(f'GridName="{grid[1]}"')[2].partition("GridName")[0]
    fields = dict(re.findall(r"^\s*(\w+)=(.*?)\s*$", own, re.MULTILINE))
    corners = numbers_in(f"{fields.get('UpperLeftPointMtrs')} {fields.get('LowerRightMtrs')}")
    sides = numbers_in(f"{fields.get('YDim')} {fields.get('XDim')}")
    upright = fields.get("GridOrigin", "UL").endswith("UL")
    if len(corners) != 4 or sides != [size["y"], size["x"]] or not upright:
        return None
    codes, projection = (
        numbers_in(named(entry.inherited, "epsg_code")),
        fields.get("Projection", ""),
    )
    zones = numbers_in(fields.get("ZoneCode"))
    if projection.endswith("_GEO"):
        codes = codes or [4326]
        corners = list(map(_degrees, corners)) if max(map(abs, corners)) > 360 else corners
    elif projection.endswith("_UTM") and numbers_in(fields.get("SphereCode")) == [_WGS84_SPHERE]:
        codes = codes or [(32600 if zone > 0 else 32700) + abs(zone) for zone in zones if zone]
    left, top, right, bottom = corners
    transform = ((right - left) / size["x"], 0.0, left, 0.0, (bottom - top) / size["y"], top)
    return (int(codes[0]) if codes else None, transform) if transform[0] and transform[4] else None
