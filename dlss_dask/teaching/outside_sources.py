"""Teaches a store from a spectral library or from another store, as one batch."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlss_dask.arguments import StorageOptions
from dlss_dask.diffusion.settings import MAX_CLASSES
from dlss_dask.errors import InputError
from dlss_dask.labels.files.records import listing
from dlss_dask.labels.label_rules import LabelRules
from dlss_dask.labels.libraries.library_files import read_library
from dlss_dask.readers.band_names import pair_by_name
from dlss_dask.scene.transfer.band_resampling import (
    WELL_COVERED,
    same_wavelengths,
    tell_bands_apart,
)
from dlss_dask.scene.transfer.library_matching import misfit
from dlss_dask.scene.transfer.spectral_library import SpectralLibrary
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.class_registry import TaughtClass
from dlss_dask.store.answers.replay import Batch
from dlss_dask.store.group import Store
from dlss_dask.store.manifest import VERSION_KEY, read_attributes
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.library_examples import live_bands
from dlss_dask.teaching.recording import renamed_keys

log = logging.getLogger("dlss_dask")

_MAX_EXAMPLES = 600  # of another store
_FAR = 6.0  # degrees of spectral angle


def _library_name(source: str) -> str:
    """The same for an ENVI library and for its header, since either names it."""
    return re.sub(r"(?i)(\.sli)?\.hdr$|\.sli$", ".sli", source)


def _image_of(result: Result) -> str:
    """One file may hold several images: as arrays, as steps in time, or side by side."""
    chosen = map(result.attrs["parameters"].get, ("variable", "interpreted"))
    parts = (result.attrs["input_fingerprint"], list(result.window), *filter(None, chosen))
    return " ".join(map(str, parts))


def _check_same_dates(other: Result, result: Result) -> None:
    """Bands whose wavelengths repeat are taken in order, which the scene's must not contradict."""
    theirs, ours = live_bands(other), live_bands(result)
    if theirs.wavelengths is None or ours.wavelengths is None:
        return
    places = ours.numbers if theirs.stored == ours.stored else np.arange(ours.numbers.size)
    _, here, there = np.intersect1d(places, theirs.numbers, return_indices=True)
    alike = same_wavelengths(ours.wavelengths[here], theirs.wavelengths[there])
    if not alike or theirs.stored not in (ours.stored, places.size):
        raise InputError(
            f"Nothing was taught from {other.store}: its wavelengths repeat, as in a stack of "
            "dates, and the scene's are others. Give scenes with the same bands in the same order."
        )


@dataclass(frozen=True)
class OutsideSource:
    """Labelled spectra that are not this scene's pixels, with their classes if those are known."""

    name: str
    library: SpectralLibrary
    classes: Sequence[TaughtClass] = ()
    batches: Sequence[str] = ()
    """The names of another store's batches. They identify it, even after `segment --overwrite`."""

    @classmethod
    def open(
        cls,
        given: Any,
        result: Result,
        field: str | None,
        storage_options: StorageOptions,
        rules: LabelRules,
    ) -> "OutsideSource | None":
        """None if it is neither a library nor a store. A store's array, as `field`, is a raster."""
        options = storage_options or result.store.location.options
        if hasattr(given, "data_vars") and VERSION_KEY in given.attrs and field is None:
            return cls._of_store(Result.open(given, "segment", options), result)
        if not isinstance(given, str | os.PathLike):
            return None
        file = Location.of(given, options)
        with file.reading():
            is_file = file.is_visible()
            if not is_file and (attrs := read_attributes(Store(file))):
                if field is not None or attrs["kind"] != "segment":
                    return None
                return cls._of_store(Result.open(given, "segment", options), result)
            library = read_library(file, field, rules.unlabelled if rules.stated else None)
        return cls(Location(str(file)).name, library) if library else None

    @classmethod
    def _of_store(cls, other: Result, result: Result) -> "OutsideSource":
        if other.store.location.holds(result.store.location):
            raise InputError(f"{other.store} cannot teach itself. Name another store.")
        scene = AnsweredScene(other)
        answers = scene.log.read()
        if not len(examples := scene.training(answers).examples.thinned(_MAX_EXAMPLES)):
            raise InputError(
                f"{other.store} has no answers to teach with. Teach it first, or pass "
                "--field labels to teach its clusters as a raster on the same grid."
            )
        bands, spectra = live_bands(other), scene.reader.mnf.spectra(examples.descriptors.features)
        known, stored = bands.wavelengths, result.attrs["input_shape"][2]
        if not tell_bands_apart(known) or "wavelength" not in result.attrs["arrays"]:
            names = (one.attrs.get("input_band_names") for one in (result, other))
            pairing = pair_by_name(next(names), next(names), "this scene", str(other.store))
            if pairing.note:
                log.log(logging.INFO if pairing.places else logging.WARNING, "%s", pairing.note)
            if not pairing.places:
                _check_same_dates(other, result)
            places = np.take(pairing.places, bands.numbers) if pairing.places else bands.numbers
            shape = (*spectra.shape[:2], stored if pairing.places else bands.stored)
            spectra, live, known = np.full(shape, np.nan), spectra, None
            spectra[..., places[places >= 0]] = live[..., places >= 0]
        classes = [
            one
            for one in answers.legend_classes(examples.values.tolist())
            if one.value in examples.values
        ]
        by_value = {one.value: one.name for one in classes}
        library = SpectralLibrary(
            [by_value[value] for value in examples.values.tolist()],
            [],
            spectra,
            known,
            scene=_image_of(other),
            weights=examples.weights,
            groups=examples.groups,
        )
        batches = [batch.name for batch in answers.log if batch.same_scene]
        return cls(Location(str(other.store.location)).name, library.factored(), classes, batches)

    def _gave(self, batch: Batch) -> bool:
        """Whether a batch is from this library, from this store, or from another of its image."""
        if not batch.library:
            return False
        source = batch.content["source"]
        if not self.library.scene:
            return not batch.library.scene and _library_name(source) == _library_name(self.name)
        same_store = source == self.name and batch.content.get("source_batch") in self.batches
        return same_store or batch.library.scene == self.library.scene

    def check(self, scene: AnsweredScene) -> None:
        """Refuse what does not compare with the scene, and say what is doubtful."""
        registry, library = scene.log.read().registry, self.library
        new = {label.casefold() for label in library.labels if not registry.find(label)}
        try:
            if (count := len(new) + len(scene.log.read().counts)) > MAX_CLASSES:
                raise InputError(
                    f"that would make {count:,} classes, and the limit is {MAX_CLASSES}. Choose a "
                    "coarser class with --field, or keep only the materials that the scene may hold"
                )
            matched = scene.libraries.match(library)
        except InputError as error:
            raise InputError(f"Nothing was taught from {self.name}: {error}.") from None
        if library.wavelengths is None or scene.libraries.scene.bands.wavelengths is None:
            log.info("With no wavelengths to go by, the bands of %s are taken in order.", self.name)
        if left_out := np.setdiff1d(range(len(library.names)), matched.rows).tolist():
            names = listing([library.names[row] for row in left_out], 5)
            log.warning(
                "Left out %d spectra with too few of the scene's bands: %s.", len(left_out), names
            )
        if (share := np.isfinite(matched.spectra).mean()) < 1:
            log.log(
                logging.INFO if share >= WELL_COVERED else logging.WARNING,
                "%s has values at or near %.0f%% of the scene's bands. The others are estimated "
                "from those, so classes that differ mainly there may be confused.",
                *(self.name, np.floor(100 * share)),
            )
        if (
            not library.scene
            and (angle := misfit(matched.plain, scene.libraries.scene.nodes)) > _FAR
        ):
            log.warning(
                "Even the nearer spectra of %s are %.0f° from anything in the scene. Check that "
                "both are reflectance, and that the scene holds these materials.",
                *(self.name, angle),
            )
        shared = len({*library.labels}) - len(new)
        if library.scene and shared < 2 and (light := scene.libraries.other_light(matched.plain)):
            log.warning(
                "This scene is %.2g times as bright as like spectra in %s, so the map may be "
                "wrong. Answer here for two of its classes, which sets the gain, or use `apply`.",
                *(light, self.name),
            )

    def record(self, scene: AnsweredScene, replace: bool) -> int:
        """Store it unless it stands already, and return how many answers that is.

        A store always replaces what it gave before, since it holds all that it was taught.
        """
        answers, library = scene.log.read(), self.library
        encoded, earlier = library.encode(), list(filter(self._gave, answers.log))
        standing = [batch for batch in earlier if batch.name not in answers.withdrawn]
        replace = replace or bool(library.scene)
        same = [batch.name for batch in standing if batch.content["library"] == encoded]
        whole = any(one.batch.name in same and one.values.all() for one in answers.libraries)
        if whole and (len(standing) == 1 or not replace):  # no class of it has been deleted
            return 0
        if len(standing) > len(same) and not replace:
            log.warning("What %s taught before still stands. --replace takes it back.", self.name)
        if library.scene and standing and (other := standing[-1].content["source"]) != self.name:
            log.warning(
                "%s is of the same image as %s, and replaces what that taught. `--withdraw last` "
                "undoes that.",
                *(self.name, other),
            )
        elif standing and (old := standing[-1].library) and old.scene != library.scene:
            log.warning(
                "%s has another input or window now, and replaces what it taught before. "
                "`--withdraw last` undoes that.",
                self.name,
            )
        withdraw = [batch.name for batch in earlier] if replace else same
        # What those replaced would otherwise come back.
        older = [name for b in standing if b.name in withdraw for name in b.content["withdraw"]]
        taken = {one.color for one in answers.registry}
        scene.log.add(
            {},
            library=library,
            keys=renamed_keys(answers, earlier, {*library.labels}),
            values={one.name: one.value for one in self.classes},
            colors={one.name: one.color for one in self.classes if one.color not in taken},
            withdraw=sorted({*withdraw, *older}),
            source=self.name,
            source_batch=self.batches[-1] if self.batches else "",
            replace=bool(withdraw),
        )
        return scene.log.read().log[-1].size
