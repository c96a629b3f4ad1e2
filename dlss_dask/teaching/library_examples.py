"""The spectra that a store was taught from outside, as examples in its own features."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.active.descriptors import Descriptors
from dlss_dask.active.examples import Examples
from dlss_dask.errors import InputError
from dlss_dask.scene.clustering.kmeans import squared_distances
from dlss_dask.scene.reduction.node_tasks import load_nodes
from dlss_dask.scene.transfer import library_matching as matching
from dlss_dask.scene.transfer.band_resampling import Bands
from dlss_dask.scene.transfer.spectral_library import SpectralLibrary
from dlss_dask.store.answers.replay import Answers, LibraryAnswer
from dlss_dask.store.result import Result
from dlss_dask.teaching.descriptor_reader import DescriptorReader

log = logging.getLogger("dlss_dask")

_MAX_NODES, _MAX_COMPARED = 2000, 2000
_LEAST_WEIGHT = 1e-6
_MAX_OUTSIDE = 8000  # examples from all other scenes together
_NEAREST_SPECTRA = 3
_SAME_SHAPE, _SAME_LIGHT = 1.0, 1.15  # degrees of spectral angle; a factor
_YIELDING = 0.5  # two answers for a class halve the weight of its spectra
_DOUBT, _DOUBT_POWER = 2, 5  # one answer against a class may be a mixed pixel; four leave 3%
_ALIKE = 0.5  # in spreads of the scene: an answer nearer than this speaks of the same material


def live_bands(result: Result) -> Bands:
    store = result.store
    wavelengths = store.read("wavelength") if "wavelength" in result.attrs["arrays"] else None
    return Bands(store.read("band"), result.attrs["input_shape"][2], wavelengths)


class Matched(NamedTuple):
    """A library's rows that overlap the scene's bands, and their spectra in those."""

    rows: np.ndarray
    spectra: np.ndarray

    @property
    def plain(self) -> np.ndarray:
        """One spectrum to a row: of another scene's examples, the near mean."""
        return self.spectra if self.spectra.ndim == 2 else self.spectra[:, 1]


class LibraryExamples:
    """Matches libraries to a store's scene. They are kept as given, so any rerun can use them."""

    def __init__(self, result: Result, reader: DescriptorReader) -> None:
        self._result, self._reader = result, reader
        self._matched: dict[str, Matched | None] = {}

    @cached_property
    def scene(self) -> matching.SceneSpectra:
        bands, means = live_bands(self._result), load_nodes(self._reader.space).means
        widths = np.full(bands.numbers.size, np.nan)
        if bands.wavelengths is not None:
            for centre, width in self._result.attrs.get("input_band_widths", ()):
                widths[np.isclose(bands.wavelengths, centre)] = width
        nodes = self._reader.mnf.spectra(means[:: 1 + len(means) // _MAX_NODES])
        return matching.SceneSpectra(bands, widths, nodes)

    def match(self, library: SpectralLibrary) -> Matched:
        """Raises an `InputError`, with a clause for its text, if the two do not compare."""
        spectra = matching.in_scene_bands(library, self.scene)
        rows = np.flatnonzero(np.isfinite(spectra).reshape(len(spectra), -1).any(axis=1))
        found = Matched(rows, spectra[rows])
        if not library.scene:
            found = Matched(rows, matching.without_opaque_bands(found.spectra, self.scene.nodes))
        matching.check_quantity(library, found.plain, self.scene)
        return found

    def _usable(self, answers: Answers) -> list[tuple[LibraryAnswer, Matched]]:
        for one in answers.libraries:
            if one.batch.name not in self._matched:
                try:
                    self._matched[one.batch.name] = self.match(one.library)
                except InputError as error:  # the store has been given another input
                    self._matched[one.batch.name] = None
                    log.warning("%s is kept, but not used: %s.", one.batch.content["source"], error)
        return [(one, own) for one in answers.libraries if (own := self._matched[one.batch.name])]

    def other_light(self, spectra: np.ndarray) -> float | None:
        """This scene's brightness over another's, if shapes agree and the light does not."""
        nodes = self.scene.nodes
        if self._reader.mnf.by_shape or matching.misfit(spectra, nodes) > _SAME_SHAPE:
            return None
        ratio = matching.library_gain([spectra], nodes) / matching.unit_gain(spectra, nodes)
        return None if 1 / _SAME_LIGHT < ratio < _SAME_LIGHT else ratio

    def _scene_gain(self, values: np.ndarray, spectra: np.ndarray, own: Examples) -> float:
        """Another scene's light follows from the classes that both were taught."""
        ratios = []
        for value in np.intersect1d(values, own.values):
            ours = self._reader.mnf.spectra(own.descriptors.features[own.values == value, 1])
            theirs = np.median(spectra[values == value], axis=0)
            known = np.isfinite(theirs)
            ratios.append(
                np.linalg.norm(np.median(ours, axis=0)[known]) / np.linalg.norm(theirs[known])
            )
        gain = matching.unit_gain(spectra, self.scene.nodes)
        if len(ratios) > 1 and np.ptp(np.log(ratios)) < abs(np.log(np.median(ratios) / gain)):
            return float(np.median(ratios))
        return gain

    def _gains(self, usable: Sequence[tuple[LibraryAnswer, Matched]], own: Examples) -> list[float]:
        """Libraries of fractions share one, since a single spectrum says little of the light."""
        fractions = [m.plain for one, m in usable if one.library.quantity == "fraction"]
        shared = matching.library_gain(fractions, self.scene.nodes) if fractions else 1.0
        return [
            self._scene_gain(one.values[matched.rows], matched.plain, own)
            if one.library.scene
            else shared
            if one.library.quantity == "fraction"
            else matching.library_gain([matched.plain], self.scene.nodes)
            for one, matched in usable
        ]

    def examples(self, answers: Answers, own: Examples) -> Iterator[Examples]:
        """Those from each other scene, then from all libraries. `own` are the scene's answers."""
        if not (usable := self._usable(answers)):
            return
        mnf, axes, libraries = self._reader.mnf, self._reader.basis.shape[1], []
        for (one, matched), gain in zip(usable, self._gains(usable, own), strict=True):
            values, library = one.values[matched.rows], one.library
            spectra = matching.completed(gain * matched.spectra, self.scene.nodes)
            if library.weights is None or library.groups is None:
                libraries.append((spectra[values > 0], values[values > 0]))
                continue
            descriptors = Descriptors.off_graph(mnf.features(spectra).astype(np.float32), axes)
            weights, groups = library.weights[matched.rows], library.groups[matched.rows]
            found = Examples(descriptors, values, weights, groups.astype(int))[values > 0]
            yield found.thinned(_MAX_OUTSIDE // len(usable))
        if any(values.size for _, values in libraries):
            spectra, values = map(np.concatenate, zip(*libraries, strict=True))
            yield self._yielding(Examples.of_library(spectra, values, mnf, axes), own)

    def _yielding(self, library: Examples, own: Examples) -> Examples:
        """A class's spectra count for less as it gets answers, above all ones that disagree."""
        own, weights = own.thinned(_MAX_COMPARED), library.weights.copy()
        near = (self._reader.scaler.transform(one.descriptors).spaces[2] for one in (own, library))
        apart = squared_distances(*near) ** 0.5
        said = library.values[apart.argmin(axis=1)]
        votes = own.weights * (np.isin(own.values, library.values) | (apart.min(axis=1) < _ALIKE))
        for value in np.unique(library.values):
            given, claimed = own.values == value, said == value
            doubt = (
                votes @ (given ^ claimed) / (_DOUBT + votes @ (given & claimed))
            ) ** _DOUBT_POWER
            weights[library.values == value] /= (1 + doubt) * (1 + _YIELDING * votes @ given)
        return replace(library, weights=np.maximum(weights, _LEAST_WEIGHT))

    def nearest_spectra(self, answers: Answers) -> dict[int, list[dict[str, Any]]]:
        """For each cluster, the library spectra at the least spectral angle from its mean."""
        classes = {one.value: one.name for one in answers.registry}
        entries, spectra = [], []
        for one, matched in self._usable(answers):
            for row, spectrum in zip(matched.rows.tolist(), matched.plain, strict=True):
                if not one.library.scene and (value := int(one.values[row])):
                    entries.append({"name": one.library.names[row], "class": classes[value]})
                    spectra.append(spectrum)
        if not entries:
            return {}
        means = np.nan_to_num(self._result.store.read("class_spectrum"))
        angles = matching.spectral_angles(np.array(spectra), means).T
        return {
            cluster.value: [
                entries[row] | {"angle": round(float(own[row]), 2)}
                for row in np.argsort(own)[:_NEAREST_SPECTRA]
            ]
            for cluster, own in zip(self._result.classes("labels"), angles, strict=True)
            if cluster.pixels
        }
