"""How stored numbers stand for physical ones: scale, offset, `_Unsigned` and the default fill."""

import numpy as np

from dlss_dask.readers.containers.container import Entry
from dlss_dask.readers.metadata.attributes import as_text, numbers_in

_FLOAT_FILL = 9.969209968386869e36


def default_fill(dtype: np.dtype) -> float | None:
    """What netCDF leaves where nothing was written. It means nothing in bytes."""
    if dtype.kind == "f" and dtype.itemsize >= 4:
        return _FLOAT_FILL
    if dtype.kind not in "iu" or dtype.itemsize == 1:
        return None
    return float(np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min + 1)


def scale_of(entry: Entry) -> list[float]:
    """CF's `scale_factor` multiplies. NEON's `Scale_Factor` and ENVI's factor divide."""
    divisor = entry.attrs.get("Scale_Factor", entry.attribute("reflectance_scale_factor"))
    if numbers := numbers_in(divisor):
        return [1 / number if number > 1 else number or 1.0 for number in numbers]
    return numbers_in(entry.attribute("scale_factor")) or [1.0]


def offset_of(entry: Entry) -> list[float]:
    return numbers_in(entry.attribute("add_offset")) or [0.0]


def unsigned_type(entry: Entry) -> np.dtype | None:
    """The type that signed integers stand for, as classic netCDF has no unsigned ones."""
    marked = entry.dtype.kind == "i" and as_text(entry.attribute("_unsigned")).lower() == "true"
    return np.dtype(f"u{entry.dtype.itemsize}") if marked else None


def unpacked_values(entry: Entry) -> np.ndarray:
    """The physical values of a coordinate."""
    values = entry.values().astype(unsigned_type(entry) or entry.dtype).astype(float)
    scale = numbers_in(entry.attrs.get("scale_factor")) or [1.0]
    return values * scale[0] + offset_of(entry)[0]
