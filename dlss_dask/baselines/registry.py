"""Every method under its name, as a function from an image and K to candidate label maps."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from dlss_dask.baselines import classic, fms, hnmf, smce
from dlss_dask.diffusion.estimator import DLSS
from dlss_dask.diffusion.spectra import band_norms, valid_table
from dlss_dask.scene.estimator import SceneDLSS

Method = Callable[[np.ndarray, int], Iterable[np.ndarray]]
"""Yields one map, or one per setting of its grid. No method sees the truth."""


def _on_spectra(
    function: Callable[..., object], cube: np.ndarray, count: int
) -> Iterator[np.ndarray]:
    """Run a method of `classic`'s form on the valid pixels, each band divided by its norm."""
    table, valid = valid_table(cube.reshape(-1, cube.shape[2]))
    found = function(table / band_norms(table), count)
    for labels in found if isinstance(found, Iterator) else [found]:
        image = np.zeros(valid.size, int)
        image[valid] = labels
        yield image.reshape(cube.shape[:2])


_SPECTRAL: dict[str, Callable[..., object]] = {
    "kmeans": classic.kmeans,
    "pca-kmeans": classic.pca_kmeans,
    "ica-kmeans": classic.ica_kmeans,
    "rp-kmeans": classic.rp_kmeans,
    "dbscan": classic.dbscan_grid,
    "spectral": classic.spectral,
    "gmm": classic.gmm,
    "smce": smce.smce,
    "hnmf": hnmf.hnmf,
    "fms": fms.fms_grid,
    "fsfdpc": classic.fsfdpc,
}

METHODS: dict[str, Method] = {
    **{name: partial(_on_spectra, function) for name, function in _SPECTRAL.items()},
    "dl": lambda cube, count: [DLSS(count, spatial_radius=0).fit_predict(cube)],
    "dlss": lambda cube, count: [DLSS(count).fit_predict(cube)],
    "scene": lambda cube, count: [SceneDLSS(count).fit_predict(cube)],
}
