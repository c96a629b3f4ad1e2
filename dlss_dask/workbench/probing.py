"""What the page says of one pixel, and the classes' spectra to hold it against."""

from contextlib import suppress
from typing import Any

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.errors import CRSError

from dlss_dask.scene.features import Projection
from dlss_dask.store.answers import Pixel
from dlss_dask.store.result import Result
from dlss_dask.teaching.viewing import Viewer
from dlss_dask.tiling import Window
from dlss_dask.workbench.input_spectra import InputSpectra
from dlss_dask.workbench.moment import Moment

_LIKELIEST = 3  # classes that are offered
_SPECTRA_PER_CLASS = 300  # ample for a mean and a deviation


def _numbers(values: np.ndarray) -> list[float | None]:
    """JSON has no NaN."""
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values.tolist()]


class Probe:
    """Safe for several threads: it uses no part of the viewer that remembers."""

    def __init__(self, result: Result, viewer: Viewer, projection: Projection) -> None:
        self._result, self._viewer, self._projection = result, viewer, projection
        self._input = InputSpectra(result)

    def _place(self, pixel: Pixel) -> dict[str, Any]:
        found: dict[str, Any] = {"row": pixel[0], "col": pixel[1], "lon_lat": None}
        if (place := self._result.georeference) and place.crs:
            with suppress(CRSError, CPLE_BaseError):  # a local grid, or a pixel off the Earth
                angles = place.longitude_latitude(*pixel)
                found["lon_lat"] = angles if np.isfinite(angles).all() else None
        return found

    def pixel(self, moment: Moment, pixel: Pixel) -> dict[str, Any]:
        """Its place, cluster, answer, likeliest classes and spectrum."""
        window = Window(*pixel, 1, 1)
        cluster = int(self._result.store.read("labels", window)[0, 0])
        found = self._place(pixel) | {"cluster": cluster, "likeliest": [], "spectrum": []}
        if not cluster:
            return found | {"answer": 0, "source": "no data"}
        around, wider = self._viewer.around(window)
        views = around.views(np.subtract([pixel], wider[:2]))
        if moment.lesson and len(taught := moment.taught) > 1:
            chances = moment.lesson.model.chances(views)[0]
            found["likeliest"] = [
                {"value": taught[place], "chance": float(chances[place])}
                for place in np.argsort(-chances)[:_LIKELIEST]
            ]
        spectrum, source = self._input.read(pixel), "from the input"
        if isinstance(spectrum, str):
            source = f"rebuilt from the store, as {spectrum}"
            spectrum = self._projection.spectra(views.features[0, 0])
        answer = int(moment.answers.drawn(window)[0, 0])
        return found | {"answer": answer, "spectrum": _numbers(spectrum), "source": source}

    def spread(self, moment: Moment, value: int) -> dict[str, Any]:
        """The mean and standard deviation of the rebuilt spectra that a class is learnt from."""
        if not moment.lesson or value not in moment.taught:
            return {"mean": [], "deviation": []}
        examples = moment.lesson.examples
        rows = np.flatnonzero(examples.values == value)
        rows = rows[:: len(rows) // _SPECTRA_PER_CLASS + 1]
        spectra = self._projection.spectra(examples.views.features[rows, 0])
        return {"mean": _numbers(spectra.mean(axis=0)), "deviation": _numbers(spectra.std(axis=0))}
