"""The tasks that give a target scene the features and classes of a source scene."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dlss_dask.phases import TaskOutput, WorkStore
from dlss_dask.scene.clustering.class_tasks import load_painter
from dlss_dask.scene.clustering.painting import Painter
from dlss_dask.scene.preprocessing.band_weights import band_weights
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.scene.reduction.landmarks import Nodes
from dlss_dask.scene.reduction.nearest import nearest_rows
from dlss_dask.scene.reduction.node_tasks import load_nodes
from dlss_dask.scene.transfer.band_resampling import Bands, match_bands

_SAMPLED_SPECTRA = 2000  # spectra of each scene, for the light and a new MNF
_BEST_MATCHED = 0.5  # the share of them that tells the light; the rest may be new materials
_SAME_LIGHT = 0.03  # a smaller difference is within the estimate's error


@dataclass(frozen=True)
class SourceModel:
    """The fitted model of a source scene: its MNF, nodes and classes. It is only arrays."""

    bands: Bands
    mnf: MNF
    nodes: Nodes
    painter: Painter
    numbers: np.ndarray
    """From the painter's labels to the classes' numbers."""
    taught: np.ndarray | None = None
    """The features of materials that it was taught, and may not show."""

    @classmethod
    def of(cls, work: WorkStore, bands: Bands) -> "SourceModel":
        """`bands` are the live ones."""
        numbers = work.load("classes/rank")["numbers"]
        return cls(bands, load_statistics(work)[1], load_nodes(work), load_painter(work), numbers)

    def plain(self) -> dict[str, Any]:
        """Without our classes, whose module paths a pickled estimator would fix for good."""
        own = asdict(self) | {"bands": tuple(self.bands)}
        return {"projection" if name == "mnf" else name: own[name] for name in own}

    @classmethod
    def from_plain(cls, own: dict[str, Any]) -> "SourceModel":
        parts = MNF(**own["projection"]), Nodes(**own["nodes"]), Painter(**own["painter"])
        return cls(Bands(*own["bands"]), *parts, own["numbers"])

    def to_target(self, work: WorkStore, features: np.ndarray) -> np.ndarray:
        """Features (..., feature) of the source scene, as the target in `work` would have them."""
        if not (mixing := work.load("statistics")["old_mixing"]).size:
            return features
        plain = replace(load_statistics(work)[1], mixing=np.zeros(0))
        spectra = self.mnf.spectra(features.reshape(1, -1, features.shape[-1])) @ mixing
        return plain.features(spectra).astype(np.float32).reshape(*features.shape[:-1], -1)


def _brightness(spectra: np.ndarray, mnf: MNF) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean((spectra / mnf.scale) ** 2, axis=1)).clip(1e-300))


def _gain(source: np.ndarray, target: np.ndarray, mnf: MNF) -> float:
    """How much brighter the new spectra are than old ones of the same shape.

    Comparing the scenes' means would take more water or more bare soil for another light.
    """
    levels = [_brightness(spectra, mnf) for spectra in (source, target)]
    known, found = (
        mnf.features((spectra / level[:, None])[None])[0].astype(np.float32)
        for spectra, level in zip((source, target), levels, strict=True)
    )
    nearest = nearest_rows(found, known)
    gaps = np.square(found - known[nearest]).sum(axis=1)
    close = gaps <= np.quantile(gaps, _BEST_MATCHED)
    gain = float(np.median((levels[1] / levels[0][nearest])[close]))
    return 1.0 if abs(gain - 1) < _SAME_LIGHT else gain


def transferred_mnf(
    model: SourceModel, bands: Bands, patches: np.ndarray, live: np.ndarray
) -> TaskOutput:
    """The MNF under which a target scene's features compare with the source's.

    With the same bands it is the source's, but for the light. With others, it has the axes
    along which the source varies most beside the target's noise.
    """
    match, mnf = match_bands(model.bands, bands.only(live)), model.mnf
    nodes, random = model.nodes, np.random.default_rng(0)
    patches = patches[np.isfinite(patches).all(axis=3).any(axis=(1, 2))].astype(float)
    whole = np.isfinite(patches).all(axis=3) & patches.any(axis=3)  # black tells of no light
    target = patches[whole][:: max(1, int(whole.sum()) // _SAMPLED_SPECTRA)] @ match.target
    means, sizes = nodes.means, nodes.pixels / nodes.pixels.sum()
    if (taught := model.taught) is not None:
        means = np.concatenate([means, taught])
        sizes = np.concatenate([sizes, np.full(len(taught), 1 / len(taught))]) / 2
    source = mnf.spectra(means) @ match.source
    if (order := match.order) is not None and not mnf.mixing.size:
        gain = _gain(source, target, mnf) if len(target) else 1.0
        own = mnf.for_bands(order, gain)
        return {**asdict(own), "gain": gain, "old_mixing": np.zeros(0), "covered": 1.0}
    typical = source[random.choice(len(source), _SAMPLED_SPECTRA, p=sizes)]
    gain = float(np.abs(target).mean() / np.abs(typical).mean()) if target.any() else 1.0
    patches = patches @ match.target / gain if len(patches) else typical[None, None]
    mnf = MNF.fit(patches, band_weights(patches).scale, typical, by_shape=mnf.by_shape)
    gain = _gain(source, target, mnf) if len(target) else 1.0
    used, live = match.target.any(axis=1), live.copy()
    live[live] = used
    own = replace(mnf, mixing=match.target[used] / gain, unmixing=match.back[:, used] * gain)
    found = {"live": live, "gain": gain, "old_mixing": match.source, "covered": match.share}
    return asdict(own) | found


def transfer_classes(work: WorkStore, *, model: SourceModel) -> TaskOutput:
    """Give each node the class of the source's nearest."""
    source, painter = model.nodes, model.painter
    values, moved = np.flatnonzero(source.index >= 0), model.to_target(work, source.means)
    if moved is not source.means and painter.metric.size:
        own = painter.classes[values], painter.certainty[values]
        painter = Painter.of(replace(source, means=moved), *own)
    else:
        painter = replace(painter, means=model.to_target(work, painter.means))
    nodes = load_nodes(work)
    values = values[nearest_rows(nodes.means, moved)][nodes.index]
    painter = replace(painter, classes=painter.classes[values], certainty=painter.certainty[values])
    return {"ranking": np.zeros((0, 2)), **asdict(painter)}


def keep_numbers(work: WorkStore, *, numbers: np.ndarray) -> TaskOutput:
    """The classes keep the source's numbers, whatever their sizes here."""
    counts = np.sum([saved["counts"] for saved in work.load_each("classes/draft")], axis=0)
    return {"numbers": numbers, "pixels": np.bincount(numbers, counts)[1:].astype(np.int64)}
