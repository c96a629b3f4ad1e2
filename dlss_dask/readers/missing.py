"""Which stored values are no measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Missing:
    """What marks nodata besides a cube's plain nodata values. Each has a value per stored band."""

    by_band: Sequence[float] | None = None
    """Each band's own nodata value, or NaN. Where it is given, it stands for the plain ones."""
    least: Sequence[float] | None = None
    most: Sequence[float] | None = None
    """The valid range, in stored units."""
    fills: tuple[tuple[float, ...], ...] = ()
    """Whole spectra that stand for nodata, though the file does not say so."""
    further: tuple["Missing", ...] = field(default=(), compare=False, repr=False)
    """Rules that apply as well, but do not show in `Cube.reading`: most files never meet them."""

    def blank(
        self, values: np.ndarray, bands: np.ndarray, nodata: Sequence[float], dtype: np.dtype
    ) -> None:
        """Set NaN in `values` (y, x, band), the floats of these `bands` as stored in `dtype`.

        Dark water is 0 in some bands, so a nodata value of 0 counts only where no band has more.
        """

        def as_stored(numbers: Sequence[float] | float) -> np.ndarray:
            own = np.asarray(numbers, float)[bands] if np.ndim(numbers) else np.asarray(numbers)
            with np.errstate(over="ignore"):  # a header's -3.4e38 means the nearest float32
                return own.astype(dtype) if dtype.kind == "f" else own

        for fill in map(as_stored, self.fills):
            values[((values == fill) | (np.isnan(values) & np.isnan(fill))).all(axis=2)] = np.nan
        for rule in self.further:
            rule.blank(values, bands, (), dtype)
        for limit, beyond in ((self.least, np.less), (self.most, np.greater)):
            if limit is not None:
                np.copyto(values, np.nan, where=beyond(values, as_stored(limit)))
        markers = [as_stored(own) for own in (nodata if self.by_band is None else [self.by_band])]
        for marker in markers:
            if marker.any():
                np.copyto(values, np.nan, where=values == np.where(marker == 0, np.nan, marker))
        if any((marker == 0).any() for marker in markers):
            values[~((values > 0) | (values < 0)).any(axis=2)] = np.nan
