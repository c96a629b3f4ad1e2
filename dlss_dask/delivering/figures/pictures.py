"""False colour, maps side by side, and PNG files."""

import base64
import io
import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, UnidentifiedImageError
from PIL.PngImagePlugin import PngInfo

from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import write_file
from dlss_dask.store.palette import class_color, rgb

COMPOSITES = {
    "True colour": (640.0, 550.0, 470.0),
    "Colour infrared": (850.0, 660.0, 550.0),
    "Short-wave infrared": (1650.0, 850.0, 660.0),
}
"""Red, green and blue in nm. The last that a scene has is its false colour."""
_SOFTWARE = "dlss-dask"
"""The tag by which our pictures are told from others."""
_LARGEST_UNTAGGED = 4096


def display_bands(count: int, wavelengths: np.ndarray | None) -> list[int]:
    """Three bands for red, green and blue: SWIR, near infrared and red where the scene has them."""
    if count == 3 and wavelengths is None:
        return [0, 1, 2]
    if wavelengths is not None:
        for targets in reversed(COMPOSITES.values()):
            bands = [int(np.abs(wavelengths - target).argmin()) for target in targets]
            if np.abs(wavelengths[bands] - targets).max() < 100:
                return bands
    usual = [round((count - 1) * share) for share in (0.62, 0.24, 0.13)]
    grey = len(set(usual)) < 3 <= count  # as with five bands, of which one would be used twice
    top = min(count - 1, 4)  # Landsat's 5, 4 and 3 suit all its sensors, and none is thermal
    return [top, top - 1, top - 2] if grey else usual


def stretch_limits(pixels: np.ndarray, clip: float = 2) -> np.ndarray:
    """(2, 3): the values that leave `clip` percent of these pixels black, and as many white."""
    valid = pixels[np.isfinite(pixels).all(axis=-1)]
    return np.percentile(valid, [clip, 100 - clip], axis=0) if valid.size else np.zeros((2, 3))


def linear_stretch(channels: np.ndarray, limits: np.ndarray | None = None) -> np.ndarray:
    """A linear stretch of (y, x, 3) values to RGBA bytes, by default from percentile 2 to 98."""
    valid = np.isfinite(channels).all(axis=2)
    low, high = stretch_limits(channels) if limits is None else limits
    shares = np.nan_to_num((channels - low) / np.where(high > low, high - low, 1)).clip(0, 1)
    return (255 * np.dstack([shares, valid])).astype(np.uint8)


def side_by_side(images: Mapping[str, np.ndarray], columns: int = 4) -> Figure:
    """RGBA images of one shape under their titles."""
    columns = min(columns, len(images))
    rows = math.ceil(len(images) / columns)
    height, width = next(iter(images.values())).shape[:2]
    tall = min(max(height / width, 0.3), 2)
    size = 3 / max(tall, 1) ** 0.5
    figure = Figure((size * columns, (size * tall + 0.45) * rows), dpi=110, layout="constrained")
    for place, (title, image) in enumerate(images.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.imshow(image, interpolation="nearest")
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set(xticks=[], yticks=[])
    return figure


def encode_png(image: np.ndarray, **tags: str) -> bytes:
    """RGBA bytes as a PNG file, with `tags` as its text."""
    content, text = io.BytesIO(), PngInfo()
    for key, value in {"Software": _SOFTWARE, **tags}.items():
        text.add_text(key, value)
    Image.fromarray(image).save(content, "png", compress_level=3, pnginfo=text)
    return content.getvalue()


def data_url(content: bytes) -> str:
    """A PNG file that a page can hold inline."""
    return "data:image/png;base64," + base64.b64encode(content).decode()


def figure_png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", metadata={"Software": _SOFTWARE})
    return content.getvalue()


def save_figure(figure: Figure, target: Location) -> None:
    write_file(target.url, figure_png(figure), target.options)


def is_our_picture(file: Location) -> bool:
    """By its tag. A class map from version 0.1 has none, and is known by its colours."""
    if f"tEXtSoftware\0{_SOFTWARE}".encode() in file.read(256):
        return True
    with file.open() as stream, suppress(UnidentifiedImageError, Image.DecompressionBombError):
        image = Image.open(stream, formats=["PNG"])
        if image.mode == "RGBA" and max(image.size) <= _LARGEST_UNTAGGED:
            palette = {(*rgb(class_color(n)), 255) for n in range(1, 256)} | {(0, 0, 0, 0)}
            used = image.getcolors(256)
            return bool(used) and all(color in palette for _, color in used or ())
    return False
