"""A scene's spectra and false colour, rebuilt from a store's features without the input."""

from functools import cached_property
from pathlib import PurePath

import numpy as np

from dlss_dask.delivering.figures.map_images import overview_step
from dlss_dask.delivering.figures.nominal_wavelengths import nominal_wavelengths
from dlss_dask.delivering.figures.pictures import display_bands, linear_stretch, stretch_limits
from dlss_dask.engine.workspace import Workspace
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window


class Preview:
    """An overview of every `step`-th pixel of a scene, with close-ups at full resolution."""

    def __init__(self, result: Result, longest: int) -> None:
        space = Workspace.of(result)
        self._store, self._space = result.store, space
        self.mnf = load_statistics(space)[1]
        self.step = overview_step(result.shape, longest)
        self.has_wavelengths = "wavelength" in result.attrs["arrays"]
        self.positions = result.store.read("wavelength" if self.has_wavelengths else "band")
        """Where each live band lies on a spectrum's horizontal axis."""
        names, live = result.attrs.get("input_band_names"), result.store.read("band")
        self.band_names: list[str] | None = names and [names[band] for band in live]
        self.wavelengths = self.positions if self.has_wavelengths else None
        """To choose colours by. Where the input states none, they are guessed from band names."""
        if names and not self.has_wavelengths:
            guessed = nominal_wavelengths(names, PurePath(result.attrs["input"]).name)
            self.wavelengths = None if guessed is None else guessed[live]
        self._shown = display_bands(self.positions.size, self.wavelengths)

    @property
    def axis_name(self) -> str:
        return "wavelength (nm)" if self.has_wavelengths else "band"

    @cached_property
    def features(self) -> np.ndarray:
        return np.asarray(self._space.array("features")[:: self.step, :: self.step])

    @cached_property
    def node_map(self) -> np.ndarray:
        return np.asarray(self._space.array("node_map")[:: self.step, :: self.step])

    def map(self, name: str) -> np.ndarray:
        return np.asarray(self._store.array(name)[:: self.step, :: self.step])

    def _channels(self, features: np.ndarray) -> np.ndarray:
        return np.array([self.mnf.spectra(line)[:, self._shown] for line in features])

    @cached_property
    def _overview(self) -> tuple[np.ndarray, np.ndarray]:
        channels = self._channels(self.features)
        return channels, stretch_limits(channels[self.node_map > 0])

    def false_color(self) -> np.ndarray:
        return linear_stretch(*self._overview)

    def close_up(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """A window's features, and its false colour with the whole scene's stretch."""
        features = self._space.read("features", window)
        return features, linear_stretch(self._channels(features), self._overview[1])

    def mean_spectrum(self, features: np.ndarray) -> np.ndarray:
        """The mean spectrum of a sample of (pixel, feature) rows."""
        return np.asarray(self.mnf.spectra(features[:: len(features) // 500 + 1]).mean(axis=0))
