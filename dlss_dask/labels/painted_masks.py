"""Reads a picture in which each class is painted in a colour or a grey of its own."""

import hashlib
import logging
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from dlss_dask.diffusion.settings import MAX_CLASSES
from dlss_dask.errors import InputError
from dlss_dask.labels.label_rules import LabelRules
from dlss_dask.readers.cube import Cube, Origin
from dlss_dask.tiling import Window

log = logging.getLogger("dlss_dask")

MAX_PIXELS = 2**26
"""A painted mask is held in memory."""
_PICTURES = (b"\x89PNG", b"GIF8", b"BM")
_GREY, _BLACK, _WHITE, _CLEAR = 0x010101, 0, 0xFFFFFF, -1
"""Colours are packed as 0xRRGGBB, so a grey is its level times `_GREY`."""
_CONTRAST, _ALIKE = 16, 8
"""In levels: the least from a mixture to either side, and the most between shades of a colour."""
_SAMPLE = 2**20


@dataclass(frozen=True, eq=False)
class PaintedRaster:
    """A picture's classes, which are its grey levels or else count its colours from 1."""

    values: np.ndarray = field(repr=False)
    colors: tuple[str, ...]

    def read(self, window: Window) -> np.ndarray:
        return self.values[window.slices][..., None]


def _levels(colors: np.ndarray) -> np.ndarray:
    return (np.maximum(colors, 0)[..., None] >> np.array([16, 8, 0], np.int32)) & 255


def _packed(levels: np.ndarray) -> np.ndarray:
    """From grey or RGB, with or without alpha."""
    plain, count = np.ma.getdata(levels), levels.shape[-1]
    red, green, blue = (plain[..., n if count > 2 else 0].astype(np.int32) for n in range(3))
    clear = np.ma.getmaskarray(levels).any(axis=-1) | (count % 2 == 0) & (plain[..., -1] < 128)
    return np.where(clear, _CLEAR, red << 16 | green << 8 | blue)


def _is_lossy(layer: Cube, start: bytes) -> bool:
    from dlss_dask.readers.images.gdal import GdalRaster
    from dlss_dask.readers.images.gdal_access import open_dataset

    if not isinstance(raster := layer.raster, GdalRaster):
        return start.startswith(b"\xff\xd8\xff")
    with open_dataset(raster.location, raster.subdataset) as dataset:
        return "JPEG" in (
            dataset.driver,
            dataset.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION", "")[-4:],
        )


def _palette(layer: Cube, indices: np.ndarray) -> np.ndarray | None:
    """A picture's colours, if an editor chose their order: its canvas is then not at 0 or 255."""
    from PIL import Image

    with layer.files[0].open() as file, suppress(OSError), Image.open(file) as image:
        if image.mode == "P":
            ramp = image.crop((0, 0, 256, 1))
            ramp.frombytes(bytes(range(256)))
            colors = _packed(np.asarray(ramp.convert("RGBA"))[0])
            canvas = np.bincount(indices.ravel()).argmax()
            blank = colors[canvas] in (_BLACK, _WHITE, _CLEAR) and colors[0] not in (_BLACK, _CLEAR)
            return colors if blank and 0 < canvas < 255 else None
    return None


def _blends(picture: np.ndarray, colors: np.ndarray) -> np.ndarray:
    """The colours of soft edges: all that fill no 3×3 pixels, if one of them is a mixture."""
    padded, (height, width) = np.pad(picture, 1, "edge"), picture.shape
    flat = np.ones(picture.shape, bool)
    for row, col in np.ndindex(3, 3):
        flat &= padded[row : row + height, col : col + width] == picture
    solid = np.union1d(picture[flat], [_BLACK, _CLEAR])
    thin = np.setdiff1d(colors, solid)
    at = np.flatnonzero(np.isin(picture, thin))
    rows, cols = np.divmod(at[:: 1 + len(at) // _SAMPLE], width)
    own, mixed = picture[rows, cols], np.zeros(len(rows), bool)
    levels, colored = _levels(own), (own % _GREY > 0)
    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
        sides = [padded[rows + 1 + way * down, cols + 1 + way * across] for way in (1, -1)]
        one, other = (_levels(side) - levels for side in sides)
        apart = np.minimum(np.abs(one).max(axis=1), np.abs(other).max(axis=1)) >= _CONTRAST
        mixed |= apart & (one * other <= 0).all(axis=1)
        for step in (one, other):
            mixed |= colored & step.any(axis=1) & (np.abs(step).max(axis=1) <= _ALIKE)
    which = np.searchsorted(thin, own)
    return thin if (np.bincount(which, mixed) > np.bincount(which) / 2).any() else thin[:0]


def _canvas(counts: dict[int, int], rules: LabelRules, what: str) -> int:
    """The colour that means no class."""
    if rules.stated:
        return _CLEAR if rules.unlabelled is None else rules.unlabelled * _GREY
    if max(counts, key=counts.__getitem__) != _WHITE or _CLEAR in counts:
        if _CLEAR in counts and _BLACK in counts:
            log.warning(
                "Black in %s is unlabelled. If it is a class, give --unlabelled none.", what
            )
        return _BLACK
    if _BLACK in counts:
        raise InputError(
            f"Either white or black could mean unlabelled in {what}. Give --unlabelled 255 for "
            "white or 0 for black, or make the unlabelled part transparent."
        )
    log.warning(
        "White in %s was taken as unlabelled. If it is a class, give --unlabelled none.", what
    )
    return _WHITE


def _classes(
    picture: np.ndarray, rules: LabelRules, what: str, plain: bool
) -> PaintedRaster | None:
    """None if it is `plain`, which is one band of numbers, and has no soft edges."""
    colors, sizes = np.unique(picture, return_counts=True)
    soft = np.isin(colors, _blends(picture, colors))
    if plain and not soft.any():
        return None
    counts = dict(zip(colors[~soft].tolist(), sizes[~soft].tolist(), strict=True)) or {_CLEAR: 0}
    grey = all(color % _GREY == 0 for color in counts.keys() - {_CLEAR})
    canvas = _BLACK if grey else _canvas(counts, rules, what)
    painted = [color for color in counts if color not in (canvas, _CLEAR)]
    if len(painted) > MAX_CLASSES or sizes[soft].sum() > 2 * sum(counts[one] for one in painted):
        raise InputError(
            f"Cannot tell the classes of {what}: its {len(colors):,} colours blend into each "
            "other, as in a photograph or after resizing. Paint each class in one flat colour "
            "with a hard brush, and save it as PNG."
        )
    if soft.any():
        log.warning(
            "%d pixel(s) of %s are in %d colours of soft edges, and were left out. Strokes under 3 "
            "pixels wide count among those.",
            *(sizes[soft].sum(), what, soft.sum()),
        )
    values = np.full(len(colors), -1 if grey and rules.unlabelled != 0 else 0, np.int16)
    if grey:
        values = np.where(soft | (colors == _CLEAR), values, colors // _GREY).astype(np.int16)
    else:
        values[np.searchsorted(colors, painted)] = np.arange(1, len(painted) + 1)
    names = () if grey else tuple(f"#{color:06x}" for color in painted)
    return PaintedRaster(values[np.searchsorted(colors, picture)], names)


def as_painted(layer: Cube, role: str, rules: LabelRules) -> Cube:
    """The classes of a layer that is a painted picture. Any other layer is returned as it is."""
    if layer.dtype != np.uint8 or not layer.files or not layer.files[0].is_file():
        return layer
    file, bands, what = layer.files[0], layer.stored_shape[2], f"the {role} ({layer.name})"
    with file.reading():
        if _is_lossy(layer, start := file.read(4)):
            raise InputError(
                f"JPEG has blurred the values of {what} into many others. Save it as PNG from the "
                "original."
            )
        drawn, small = start.startswith(_PICTURES), np.prod(layer.shape) <= MAX_PIXELS
        colored = bands in (3, 4) or (drawn and bands == 2)
        if role == "exclude" or not (
            colored or (drawn and bands == 1 and small and role != "mask")
        ):
            return layer
        if not small:
            raise InputError(
                f"{layer.name} is over a painted mask's limit of {MAX_PIXELS:,} pixels. Save it as "
                "one band of class numbers."
            )
        stored = layer.raster.read(layer.whole)
        indices = np.ma.getdata(stored)[..., 0]
        palette = None if colored or rules.stated else _palette(layer, indices)
        picture = _packed(stored) if palette is None else palette[indices]
        if palette is None and layer.nodata:
            picture[picture == layer.nodata[0] * _GREY] = _CLEAR
    if not (raster := _classes(picture, rules, what, not colored and palette is None)):
        return layer
    facts = (hashlib.sha256(raster.values.tobytes()).hexdigest(), repr(raster.colors))
    return Cube(
        raster,
        layer.name,
        (*layer.shape, 1),
        raster.values.dtype,
        files=layer.files,
        origin=Origin(incidental=layer.files, facts=facts),
        stored_georeference=layer.georeference,
    )
