"""What the values of quality layers mean: each provider's table, and what a file itself states.

Cloud, cirrus, haze, cloud shadow, fill and defects remove a pixel. Snow and water are ground.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlss_dask.readers.cube import Flag
from dlss_dask.readers.metadata.attributes import get_attribute, numbers_in, texts_in

FILL = "fill"


def _bit(meaning: str, bit: int, band: int | None = None) -> Flag:
    return Flag(meaning, 1 << bit, 1 << bit, 1 << bit, band)


def _high(meaning: str, bit: int) -> Flag:
    """Two bits of confidence that are both set."""
    return Flag(meaning, 3 << bit, 3 << bit, 3 << bit)


def _code(meaning: str, value: int, band: int | None = None) -> Flag:
    return Flag(meaning, value, value, None, band)


def _codes_below(end: int, least: int = 2) -> Callable[[np.ndarray], bool]:
    """A test for whole numbers below `end`, of which some reach `least`."""
    return lambda v: bool(((v % 1 == 0) & (v >= 0) & (v < end)).all() and (v >= least).any())


@dataclass(frozen=True)
class Scheme:
    """A provider's quality layer."""

    title: str
    names: str
    """A pattern for its name, in lower case with underscores, as whole words of a longer one."""
    flags: tuple[Flag, ...] = ()
    """What removes a pixel. Without any, every value but 0 does, and means `other`."""
    other: str = ""
    fits: Callable[[np.ndarray], bool] = lambda values: True
    """Whether a layer with these values can be it, rather than a mask that was made from it."""
    bands: tuple[str, ...] = ()
    """If it has several."""
    clouds: bool = True
    """Whether `exclude_clouds` takes it. Of a product's layers, the first in the table wins."""

    def found_in(self, name: str) -> re.Match[str] | None:
        words = "_".join(re.findall(r"[^\W_]+", name.lower()))
        return re.search(rf"(?<![a-z])(?:{self.names.replace('_', '_?')})(?![a-z])", words)


SCHEMES = (
    Scheme(
        "Landsat Collection 2 QA_PIXEL",
        "qa_pixel",
        tuple(map(_bit, (FILL, "dilated cloud", "cirrus", "cloud", "cloud shadow"), range(5))),
        fits=_codes_below(2**16),
    ),
    Scheme(
        "Landsat Collection 1 pixel_qa",
        "pixel_qa",
        (_bit(FILL, 0), _bit("cloud shadow", 3), _bit("cloud", 5), _high("cirrus", 8)),
        fits=_codes_below(2**11),
    ),
    Scheme(
        "Landsat Collection 1 BQA",
        "bqa",
        (_bit(FILL, 0), _bit("cloud", 4), _high("cloud shadow", 7), _high("cirrus", 11)),
        fits=_codes_below(2**13),
    ),
    Scheme(
        "Landsat 8 BQA from before the collections",
        "bqa",
        (_bit(FILL, 0), _high("cirrus", 12), _high("cloud", 14)),
        fits=lambda v: bool((v >= 2**14).any() and not (v.astype(int) & 0b1111001000).any()),
    ),
    Scheme("Landsat QA_RADSAT", "qa_radsat|radsat_qa", other="saturation", clouds=False),
    Scheme(
        "HLS Fmask",
        "fmask",
        (
            _code(FILL, 255),
            *map(_bit, ("cirrus", "cloud", "next to cloud", "cloud shadow"), range(4)),
        ),
        fits=_codes_below(256, least=6),  # other Fmask programs write classes, each in its own way
    ),
    Scheme(
        "Sentinel-2 SCL",
        "scl|scene_classification",
        (
            *(_code(FILL, 0), _code("defective", 1), _code("cloud shadow", 3)),
            *(Flag("cloud", 8, 9), _code("cirrus", 10)),
        ),
        fits=_codes_below(12),
    ),
    Scheme(
        "Sentinel-2 MSK_CLASSI",
        "msk_classi",
        (_code("cloud", 1, band=0), _code("cirrus", 1, band=1)),
        bands=("opaque", "cirrus", "snow"),
    ),
    Scheme("Sentinel-2 QA60", "qa60|msk_classi_(opaque|cirrus)", other="cloud or cirrus"),
    Scheme(
        "cloud probability in percent",
        "(msk_)?cldprb|cld_[26]0m|cloud_prob(ability)?",
        (Flag("cloud (50 or more)", 50, 100),),
        fits=lambda v: bool(v.size and 1 < v.max() <= 100),
    ),
    Scheme(
        "cloud probability",
        "cloud_prob(ability)?",
        (Flag("cloud (0.5 or more)", 0.5, 1),),
        fits=lambda v: bool((v % 1).any() and v.max() <= 1),
    ),
    Scheme(
        "Planet UDM2",
        "(ortho_|basic_)?udm_2",
        (
            *(_code("cloud shadow", 1, band=2), _code("haze", 1, band=3), _code("haze", 1, band=4)),
            *(_code("cloud", 1, band=5), _bit(FILL, 0, band=7)),
            Flag("defective", 1, math.inf, 0b11111100, band=7),
        ),
        bands=("clear", "snow", "shadow", "haze", "haze", "cloud", "confidence", "udm|unusable"),
    ),
    Scheme("Planet UDM", r"(analytic(ms)?_(8b_)?)?(dn_)?udm(?!_2\b)", other="cloud or defective"),
    Scheme(
        "EnMAP cloud layer",
        "(ql_)?quality_(cloud_shadow|cloud|cirrus|haze)",
        other="cloud, its shadow, cirrus or haze",
    ),
    Scheme("EnMAP QL_QUALITY_CLASSES", "(ql_)?quality_classes", (_code(FILL, 3),), clouds=False),
    Scheme(
        "EnMAP QL_QUALITY_TESTFLAGS",
        "(ql_)?quality_testflags",
        (Flag("low quality or not produced", 2, 3, 0b11),),
        clouds=False,
    ),
    Scheme(
        "DESIS QL_QUALITY-2",
        "(ql_)?quality_2",
        tuple(
            _bit(meaning, 0, band)
            for band, meaning in {0: "shadow", 3: "haze", 4: "haze", 5: "cloud", 6: "cloud"}.items()
        ),
        bands=("shadow", "land", "snow", "haze", "haze", "cloud", "cloud", "water", "", ""),
    ),
    Scheme("PRISMA Cloud_Mask", "prs_l1_h[cr]o_data_fields_cloud_mask", (_code("cloud", 1),)),
    # The readers of these two pick the flags out of the file.
    Scheme("EMIT mask", "emit_l2a_mask", other="cloud, cirrus or spacecraft"),
    Scheme("Tanager cloud mask", "beta_(cloud|cirrus)_mask", other="cloud or cirrus"),
    Scheme("cloud mask", "^cloud_mask$", other="cloud"),
)

_SPOILT = re.compile(
    r"cloud|\bcld|cirrus|haze|shadow|saturat|defect|invalid|missing|\bfill\b|\bno ?data|\bbad\b|"
    r"\bpoor\b|unusable|\bdead\b|\bfail"
)
_HARMLESS = re.compile(
    r"\b(no(?! data)|not|non)\b|\b(un|non?)(cloud|saturat)|clear|free|cloudless|topograph|\bcast|"
    r"\b(low|none)\b.*\b(conf|prob)|\b(conf|prob).*\b(low|none)\b"
)


def is_spoilt(meaning: str) -> bool:
    """Whether a flag of this name, such as "thin_cirrus" but not "no_cloud", removes a pixel."""
    words = " ".join(re.findall("[a-z]+", meaning.lower()))
    return bool(_SPOILT.search(words)) and not _HARMLESS.search(words)


def stated_flags(attrs: Mapping[str, Any]) -> tuple[Flag, ...]:
    """The flags in CF's `flag_meanings`, `flag_masks` and `flag_values`, if those agree."""
    meanings = " ".join(texts_in(get_attribute(attrs, "flag_meanings"))).split()
    masks, values = (numbers_in(get_attribute(attrs, key)) for key in ("flag_masks", "flag_values"))
    if {len(masks), len(values)} - {0} != {len(meanings)} or not np.isfinite(masks + values).all():
        return ()
    bits: list[Any] = [int(mask) for mask in masks] or [None] * len(meanings)
    if values:
        return tuple(map(Flag, meanings, values, values, bits))
    least = [1 if mask > 0 else -math.inf for mask in bits]  # a negative mask is the sign bit
    most = [math.inf if mask > 0 else -1 for mask in bits]
    return tuple(map(Flag, meanings, least, most, bits))
