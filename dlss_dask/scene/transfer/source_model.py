"""The tasks that give a new scene the features and classes of one that was mapped before."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dlss_dask.phases import TaskOutput, WorkStore
from dlss_dask.scene.clustering.class_tasks import load_painter
from dlss_dask.scene.clustering.painting import Painter
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.scene.reduction.landmarks import Nodes
from dlss_dask.scene.reduction.nearest import nearest_rows
from dlss_dask.scene.reduction.node_tasks import load_nodes
from dlss_dask.scene.transfer.band_resampling import Bands, match_bands

_WITNESSES = 2000  # spectra of each scene, for the light and a new projection
_BEST_MATCHED = 0.5  # the share of them that tells the light; the rest may be new materials
_SAME_LIGHT = 0.03  # a smaller difference is within the estimate's error


@dataclass(frozen=True)
class SourceModel:
    """What a mapped scene hands on. It is only arrays."""

    bands: Bands
    projection: MNF
    nodes: Nodes
    painter: Painter
    numbers: np.ndarray
    """From the painter's labels to the classes' numbers."""

    @classmethod
    def of(cls, work: WorkStore, bands: Bands) -> "SourceModel":
        """`bands` are the live ones."""
        numbers = work.load("classes/rank")["numbers"]
        return cls(bands, load_statistics(work)[1], load_nodes(work), load_painter(work), numbers)

    def plain(self) -> dict[str, Any]:
        """Without our classes, whose module paths a pickled estimator would fix for good."""
        return asdict(self) | {"bands": tuple(self.bands)}

    @classmethod
    def from_plain(cls, own: dict[str, Any]) -> "SourceModel":
        parts = MNF(**own["projection"]), Nodes(**own["nodes"]), Painter(**own["painter"])
        return cls(Bands(*own["bands"]), *parts, own["numbers"])

    def carried(self, work: WorkStore, features: np.ndarray) -> np.ndarray:
        """Features (..., feature) of this scene, as the new scene in `work` would have them."""
        if not (mixing := work.load("statistics")["old_mixing"]).size:
            return features
        plain = replace(load_statistics(work)[1], mixing=np.zeros(0))
        spectra = self.projection.spectra(features.reshape(1, -1, features.shape[-1])) @ mixing
        return plain.features(spectra).astype(np.float32).reshape(*features.shape[:-1], -1)


def _brightness(spectra: np.ndarray, projection: MNF) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean((spectra / projection.scale) ** 2, axis=1)).clip(1e-300))


def _gain(old: np.ndarray, new: np.ndarray, projection: MNF) -> float:
    """How much brighter the new spectra are than old ones of the same shape.

    Comparing the scenes' means would take more water or more bare soil for another light.
    """
    levels = [_brightness(spectra, projection) for spectra in (old, new)]
    known, found = (
        projection.features((spectra / level[:, None])[None])[0].astype(np.float32)
        for spectra, level in zip((old, new), levels, strict=True)
    )
    nearest = nearest_rows(found, known)
    gaps = np.square(found - known[nearest]).sum(axis=1)
    close = gaps <= np.quantile(gaps, _BEST_MATCHED)
    gain = float(np.median((levels[1] / levels[0][nearest])[close]))
    return 1.0 if abs(gain - 1) < _SAME_LIGHT else gain


def transferred_mnf(
    precedent: SourceModel, bands: Bands, patches: np.ndarray, live: np.ndarray
) -> TaskOutput:
    """The projection under which a new scene's features compare with the precedent's.

    With the same bands it is the precedent's, but for the light. With others, it has the axes
    along which the precedent varies most beside the new scene's noise.
    """
    match, projection = match_bands(precedent.bands, bands.only(live)), precedent.projection
    nodes, random = precedent.nodes, np.random.default_rng(0)
    patches = patches[np.isfinite(patches).all(axis=3).any(axis=(1, 2))].astype(float)
    whole = np.isfinite(patches).all(axis=3) & patches.any(axis=3)  # black tells of no light
    new = patches[whole][:: max(1, int(whole.sum()) // _WITNESSES)] @ match.new
    old = projection.spectra(nodes.means) @ match.old
    if match.same and not projection.mixing.size:
        gain = _gain(old, new, projection) if len(new) else 1.0
        own = replace(projection, scale=projection.scale * gain)
        return {**asdict(own), "gain": gain, "old_mixing": np.zeros(0), "covered": 1.0}
    typical = old[random.choice(len(old), _WITNESSES, p=nodes.pixels / nodes.pixels.sum())]
    gain = float(np.abs(new).mean() / np.abs(typical).mean()) if new.any() else 1.0
    projection = MNF.fit(patches @ match.new / gain, typical)
    gain = _gain(old, new, projection) if len(new) else 1.0
    used, live = match.new.any(axis=1), live.copy()
    live[live] = used
    own = replace(projection, mixing=match.new[used] / gain, unmixing=match.back[:, used] * gain)
    found = {"live": live, "gain": gain, "old_mixing": match.old, "covered": match.share}
    return asdict(own) | found


def transfer_classes(work: WorkStore, *, precedent: SourceModel) -> TaskOutput:
    """Give each node the class of the precedent's nearest."""
    nodes, old, painter = load_nodes(work), precedent.nodes, precedent.painter
    nearest = nearest_rows(nodes.means, precedent.carried(work, old.means))
    values = np.flatnonzero(old.index >= 0)[nearest][nodes.index]
    classes, certainty = painter.classes[values], painter.certainty[values]
    means = precedent.carried(work, painter.means)
    own = replace(painter, classes=classes, certainty=certainty, means=means)
    return {"ranking": np.zeros((0, 2)), **asdict(own)}


def keep_numbers(work: WorkStore, *, numbers: np.ndarray) -> TaskOutput:
    """The classes keep the precedent's numbers, whatever their sizes here."""
    counts = np.sum([saved["counts"] for saved in work.load_each("classes/draft")], axis=0)
    return {"numbers": numbers, "pixels": np.bincount(numbers, counts)[1:].astype(np.int64)}
