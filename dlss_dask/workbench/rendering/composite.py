"""The scene as a picture in any three bands, rebuilt from the stored features."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dlss_dask.delivering.figures.pictures import display_bands, stretched
from dlss_dask.delivering.figures.preview import Preview
from dlss_dask.errors import check_integer
from dlss_dask.scene.preprocessing.mnf import MNF

_COMPOSITES = {
    "True colour": (640.0, 550.0, 470.0),
    "Colour infrared": (850.0, 660.0, 550.0),
    "Short-wave infrared": (1650.0, 850.0, 660.0),
}
_NEAR_ENOUGH_NM = 60  # a band further off would give a composite another meaning


def _narrowed(projection: MNF, bands: np.ndarray) -> MNF:
    """A projection whose spectra start with these bands, at a fraction of the cost.

    The other bands count only through a spectrum's mean square, which a QR factor preserves.
    """
    table = np.vstack([projection.loadings, projection.mean])
    others = np.linalg.qr(np.delete(table, bands, axis=1).T).R.T
    narrow = np.hstack([table[:, bands], others])
    factor = np.sqrt(narrow.shape[1] / table.shape[1])
    scale = np.concatenate([projection.scale[bands] / factor, np.ones(others.shape[1])])
    return MNF(scale, factor * narrow[-1], projection.axes, factor * narrow[:-1])


class Composite:
    """Bands are places among the live bands, from 0."""

    def __init__(self, preview: Preview) -> None:
        self._projection, self._positions = preview.projection, preview.positions
        self._wavelengths = preview.positions if preview.has_wavelengths else None

    def composites(self) -> list[dict[str, Any]]:
        """The named choices of three bands, the default first. One that lacks a band has none."""
        found = {"False colour": display_bands(self._positions.size, self._wavelengths)}
        for name, targets in _COMPOSITES.items():
            gaps = np.abs(self._positions[:, None] - np.array(targets))
            fits = self._wavelengths is not None and gaps.min(axis=0).max() <= _NEAR_ENOUGH_NM
            found[name] = gaps.argmin(axis=0).tolist() if fits else []
        return [{"name": name, "bands": bands} for name, bands in found.items()]

    def channels(self, features: np.ndarray, bands: Sequence[int]) -> np.ndarray:
        last = self._positions.size - 1
        unique, order = np.unique(
            [check_integer("band", band, 0, last) for band in bands], return_inverse=True
        )
        table = features.reshape(-1, features.shape[-1])
        spectra = _narrowed(self._projection, unique).spectra(table)
        return np.asarray(spectra[:, order].reshape(*features.shape[:-1], len(order)))

    def picture(self, features: np.ndarray, bands: Sequence[int], limits: np.ndarray) -> np.ndarray:
        return stretched(self.channels(features, bands), limits)
