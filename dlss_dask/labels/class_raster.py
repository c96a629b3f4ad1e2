"""Reads a layer's classes where 0 may be one of them, and tells when it looks like one."""

import logging
import re
from collections import Counter

import numpy as np

from dlss_dask.active.class_names import MAX_NUMBER
from dlss_dask.errors import InputError
from dlss_dask.labels.label_rules import ZERO_ADVICE, LabelRules
from dlss_dask.readers.cube import Cube
from dlss_dask.tiling import Window

log = logging.getLogger("dlss_dask")

ZERO = MAX_NUMBER
"""Stands for the class 0 in arrays of classes, where 0 is unlabelled."""
_USUAL_FILLS = (255, 9999, 65535)
_NO_CLASS = re.compile(r"(?i)|un(class|label|def|known|assign).*|background|no.?(data|class).*")


def whole_classes(values: np.ndarray, role: str, name: str) -> np.ndarray:
    """Values as integers. Nodata and negative values are unlabelled, which is 0."""
    values = np.nan_to_num(values, posinf=0, neginf=0).clip(0)
    wrong = (values != np.round(values)) | (values >= 2**31)
    if wrong.any():
        raise InputError(
            f"The {role} must hold whole class numbers, with 0 for unlabelled; {name} "
            f"holds {values[wrong][0]:g}."
        )
    return values.astype(np.int32)


class ClassRaster:
    """A truth or label raster, read window by window. `stored` is the same before resampling."""

    def __init__(
        self, layer: Cube, stored: Cube, role: str, rules: LabelRules, name_of_zero: str
    ) -> None:
        self._layer, self._stored, self._role, self._rules = layer, stored, role, rules
        self._counts: Counter[int] = Counter()
        self._name_of_zero, self._zeros, self._gaps = name_of_zero, 0, False

    def read(self, window: Window) -> np.ndarray:
        """Classes as integers, with 0 for unlabelled and `ZERO` for the class 0."""
        values, unlabelled = self._layer.read(window)[..., 0], self._rules.unlabelled
        if unlabelled:
            values = np.where(values == unlabelled, np.nan, values)
        classes = whole_classes(values, self._role, self._layer.name)
        if unlabelled != 0:
            if (classes == ZERO).any():
                raise InputError(f"{self._layer.name} holds {ZERO}. Give that as --unlabelled.")
            classes[values == 0] = ZERO
        elif not self._rules.stated:
            found, counts = np.unique(classes[classes > 0], return_counts=True)
            self._counts.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
            self._zeros += int(np.count_nonzero(values == 0))
            gaps = ~(values >= 0) if self._layer is self._stored else values < 0
            self._gaps |= bool(gaps.any())
        return classes

    def _sign_of_class(self) -> str | None:
        """Why the zeros that were read look like a class."""
        if not self._zeros or not self._counts:
            return None
        top = max(self._counts)
        if self._stored.nodata:
            return f"its nodata is {self._stored.nodata[0]:g}"
        if not _NO_CLASS.fullmatch(self._name_of_zero):
            return f"the file calls it {self._name_of_zero!r:.110}"
        if self._gaps:
            return "other pixels are nodata or negative"
        if len(self._counts) == 1:
            return f"the only other value is {top}"
        if top in _USUAL_FILLS and top - 1 not in self._counts:
            return f"{top} often means unlabelled"
        return (
            "it is rarer than another class" if self._zeros < max(self._counts.values()) else None
        )

    def log_notes(self) -> list[str]:
        """Say, and return, what may be wrong with what was taken as unlabelled so far."""
        what = f"the {self._role} ({self._layer.name})"
        if self._rules.unlabelled != 0 and 0 in self._stored.nodata:
            note = f"0 is the nodata of {what}, so it stays unlabelled. Unset that to use it."
        elif sign := self._sign_of_class():
            note = (
                f"{self._zeros:,} pixel(s) of {what} are 0, and were left out as unlabelled, "
                f"though {sign}. {ZERO_ADVICE}"
            )
        elif (most := max(self._counts, key=self._counts.__getitem__, default=0)) in _USUAL_FILLS:
            note = (
                f"The commonest class of {what} is {most}. If that means unlabelled, give `teach`, "
                f"`score` or `report` --unlabelled {most}."
            )
        else:
            return []
        log.warning("%s", note)
        return [note]
