"""Class colours, the same in every picture and export."""

import colorsys
import re
from collections.abc import Collection, Mapping
from itertools import pairwise

import numpy as np

_FIRST = (
    "#2f7ed8", "#f28e2b", "#3aa655", "#d7383b", "#8e5fc9", "#f2d338", "#29c4d0",
    "#e878c0", "#8c5a3c", "#a8d64a", "#1b3f8b", "#ffc69a", "#0f6b4f", "#8b1a4a",
    "#c8b4f0", "#8a8a1e", "#a9d8ff", "#7d8791", "#c4f0cf", "#d9d0c0",
)  # fmt: skip
_CONVENTIONS = {
    "water waterbody lake river sea ocean pond reservoir stream canal lagoon":
        "#2b6fd6 #8ccdf5 #14307d #1fa8c9",
    "forest tree wood woodland conifer coniferous deciduous evergreen broadleaf pine spruce oak":
        "#1c7a35 #55b04f #0b3d24 #6b7d1f",
    "grass grassland meadow pasture lawn herbaceous herb vegetation rangeland":
        "#9ad65c #d3efa4 #5fbf7f #55a630",
    "shrub shrubland scrub bush heath heathland savanna": "#a39b3c #cfc784 #66661f",
    "crop cropland agriculture agricultural farmland arable cultivated wheat corn maize soy "
    "soybean rice barley oat": "#f0cf3a #e8962e #fbf0a0 #b8960f",
    "urban built builtup building city town settlement residential industrial commercial "
    "developed impervious roof": "#d62f2f #f2948a #851a1a #d9569b",
    "road asphalt highway street pavement concrete railway parking": "#55585e #9a9da3 #2b2c30",
    "soil bare barren dirt fallow mud": "#a9713f #d4ab7d #694223",
    "sand beach dune desert": "#ecd9a0 #cfa95e",
    "rock stone gravel scree": "#8f8779 #c2bbb0 #5c554b",
    "wetland marsh swamp bog mangrove peatland reed": "#2fa89a #93d9cc #17665f",
    "snow ice glacier": "#d5f4ff #9fd0e0",
    "cloud": "#f2f2f2 #c4c4cc",
    "shadow shade": "#23232b #4d4d66",
    "burn burnt burned fire": "#5e1f2e #a8431f",
}  # fmt: skip
"""Words for a kind of cover, and its shades in the order in which classes get them."""
_SHADES = {word: row.split() for words, row in _CONVENTIONS.items() for word in words.split()}
_DENIALS = {"no", "non", "not", "without", "former", "cleared", "dead", "burnt", "burned"}
_ASIDE = re.compile(r"[(,]|\b(?:with|under|over|on|in|near)\b")
_APART = 80.0  # by `_distances`; nearer colours are taken for each other in a map


def class_color(number: int) -> str:
    """The "#rrggbb" of a class, counted from 1."""
    if number <= len(_FIRST):
        return _FIRST[number - 1]
    hue = number * 0.618034 % 1  # golden-ratio steps keep successive hues apart
    rgb = colorsys.hsv_to_rgb(hue, 0.45 + 0.25 * (number % 3), 0.95 - 0.3 * (number % 2))
    return "#" + bytes(round(255 * part) for part in rgb).hex()


def rgb(color: str) -> tuple[int, ...]:
    return tuple(bytes.fromhex(color[1:]))


def conventional_shades(name: str) -> list[str]:
    """By the last word that names a cover, so a "forest road" is a road. "Non-forest" has none."""
    words = ["", *re.findall(r"[^\W\d_]+", _ASIDE.split(name.casefold().replace("_", " "))[0])]
    for before, word in reversed(list(pairwise(words))):
        forms = (word, word.removesuffix("s"), word.removesuffix("es"))
        if before not in _DENIALS and (known := [form for form in forms if form in _SHADES]):
            return _SHADES[known[0]]
    return []


def _distances(colors: Collection[str], others: Collection[str]) -> np.ndarray:
    """From each colour to the nearest other, with the channels weighted about as the eye does."""
    ours, theirs = (np.reshape([rgb(c) for c in some], (-1, 3)) for some in (colors, others))
    squares = np.square(ours[:, None] - theirs) @ np.array([2.0, 4.0, 3.0])
    return np.asarray(np.sqrt(squares.min(axis=1, initial=np.inf)))


def new_class_color(name: str, value: int, taken: Mapping[int, str]) -> str:
    """A shade that suits the name, or else the value's own, if the `taken` colours leave it free.

    `taken` has the other classes' colours by value.
    """
    shades, own = conventional_shades(name), class_color(value)
    if not shades and all(color == class_color(other) for other, color in taken.items()):
        return own
    offered = [*shades, own, *_FIRST]
    apart = _distances(offered, taken.values())
    return offered[int(np.minimum(apart, _APART).argmax())]


def colorize(labels: np.ndarray, colors: Mapping[int, str] | None = None) -> np.ndarray:
    """A label map as RGBA bytes, transparent where it is 0. `colors` overrides the palette."""
    values, inverse = np.unique(labels, return_inverse=True)
    table = [
        (*rgb((colors or {}).get(value) or class_color(value)), 255) if value else (0,) * 4
        for value in values.tolist()
    ]
    return np.array(table, np.uint8)[inverse]
