"""The scene-wide step: from nodes to classes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlss_dask.scene.clustering.blending import NodeCoordinates
from dlss_dask.scene.clustering.class_count import (
    Ranking,
    has_alike_classes,
    has_border_class,
    rank_class_counts,
)
from dlss_dask.scene.clustering.drift import edges_explained, find_drift
from dlss_dask.scene.clustering.eigenpairs import NodeDiffusionMap
from dlss_dask.scene.clustering.kmeans import kmeans, squared_distances
from dlss_dask.scene.preprocessing.mnf import MNF, noise_from_diffs
from dlss_dask.scene.reduction.landmarks import Nodes
from dlss_dask.threads import one_thread

_GRAIN, _STRENGTHS = (0.36, 0.46), (0.3, 1)
"""What K-means leaves of the spectra's spread, from fields to mixtures, and the blending there."""
_STRONGEST = 2.5  # the spectra all but decide
_SPARSE_POWER = 2  # sparse nodes weigh more, so that a common material is not cut in several
_LOST = 0.27  # of what K-means explains; right maps lose up to 0.2, zones and outliers 0.3 or more
_CLOSED = 0.01  # classes that a step of the walk leaves more rarely are real, however wide
_NEARLY_CLOSED, _SHATTERED = 0.03, 3  # so are these, if blending multiplies their borders so much
_WORTH_MORE_STARTS = 0.15  # the conductance after one start of K-means
_DRIFTS = 3  # the most that are set aside
_BETTER_EDGES = 1.2  # how much more of the edges a map must explain without the drift
_AS_MANY_EDGES = 0.9  # or how much, with fewer classes
_MANY = 16  # more classes cut a drift so finely that noise hides its soft borders
_SIGNAL = 2  # in units of the noise's variance; with less left, the drift was all that there was
_TEXTURE_RIDGE = 0.1


class Partition(NamedTuple):
    """Each node's class from 0 and how sure that is, and what the map's own check found."""

    classes: np.ndarray
    certainty: np.ndarray
    blending: float = 0.0
    """How far the spectra had to count beside the diffusion map; 1 is as for mixtures."""
    unexplained: float = 0.0
    least_unexplained: float = 0.0
    """The share of the spectra's spread that the classes leave, and that K-means on them does."""
    backdrop: float = 0.0
    drift_removed: float = 0.0
    drift_left: float = 0.0
    """Shares of the scene: made one class; cleared of a drift; and with borders still soft."""


def _by_first_node(labels: np.ndarray) -> np.ndarray:
    """Numbered from 0 as they first occur, whichever start of K-means found them."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[inverse])


def _kmeans_with_rare(
    points: np.ndarray, weights: np.ndarray, count: int, rare: list[np.ndarray], starts: int
) -> tuple[np.ndarray, np.ndarray]:
    """K-means, and how much nearer each point is to its centre than to the next, 0..1.

    The `rare` groups are too light for K-means to find, so they are set aside.
    """
    common = count - len(rare)
    labels, centres = kmeans(points, weights * ~np.any(rare, axis=0), common, starts)
    certainty = np.ones(len(points))
    if common > 1:
        first, second = np.sort(squared_distances(points, centres))[:, :2].T
        certainty -= first / np.maximum(second, 1e-24)
    for label, group in enumerate(rare, common):
        labels[group], certainty[group] = label, 1
    return _by_first_node(labels), certainty


def spectral_clustering(nodes: Nodes, mnf: MNF, count: int) -> Partition:
    """K-means on the diffusion map, with as much of the spectra as the scene's grain needs."""
    if len(nodes.means) <= count or count == 1:
        return Partition(np.arange(len(nodes.means)) % count, np.ones(len(nodes.means)))
    diffusion = NodeDiffusionMap.of(nodes, count, 2 * count + 2)
    own = NodeCoordinates.of(nodes, mnf)
    embedding, rare = diffusion.embedding(count), diffusion.rare_groups(count)
    least = own.unexplained(kmeans(own.spectra, own.pixels, count, starts=2)[0])

    def attempt(strength: float, power: float, starts: int = 10) -> Partition:
        points = own.blended(embedding, strength) if strength else embedding
        weights = own.pixels * own.sparseness**power if power else own.pixels
        classes, certainty = _kmeans_with_rare(points, weights, count, rare, starts)
        return Partition(classes, certainty, strength, own.unexplained(classes), least)

    def explains(found: Partition) -> bool:
        return found.unexplained - least <= _LOST * (1 - least)

    def borders(found: Partition) -> float:
        return float(np.triu(nodes.contacts_between(found.classes), 1).sum())

    def conductance(found: Partition) -> float:
        return diffusion.largest_conductance(found.classes)

    fields = None
    if (
        diffusion.may_be_closed(count, _NEARLY_CLOSED)
        and conductance(attempt(0, 0, starts=1)) < _WORTH_MORE_STARTS
        and explains(plain := attempt(0, 0))
    ):
        if conductance(plain) < _CLOSED:
            return plain
        fields = plain if conductance(plain) < _NEARLY_CLOSED else None
    usual = float(np.interp(least, _GRAIN, _STRENGTHS))
    for strength, share in ((usual, usual), (1, 1 / 2), (_STRONGEST, 1 / 4)):
        if explains(found := attempt(strength, share * _SPARSE_POWER)):
            break
    return fields if fields and borders(found) > _SHATTERED * borders(fields) else found


def _whitened(nodes: Nodes, mnf: MNF) -> tuple[Nodes, MNF]:
    """In units of the nodes' own texture. The features' were those of the backdrop around them."""
    noise = noise_from_diffs(nodes.means.astype(float), nodes.pairs, _TEXTURE_RIDGE)
    root = np.linalg.cholesky(noise + 1e-6 * np.eye(len(noise)))
    means = np.linalg.solve(root, nodes.means.T).T.astype(np.float32, order="C")
    return replace(nodes, means=means), replace(mnf, loadings=root.T @ mnf.loadings)


def _has_signal(nodes: Nodes) -> bool:
    covariance = np.atleast_2d(np.cov(nodes.means.T, aweights=nodes.pixels))
    return bool(np.linalg.eigvalsh(covariance)[-1] > _SIGNAL)


def _led_by(count: int, ranking: Ranking) -> Ranking:
    return [(count, ranking[0][1]), *(one for one in ranking if one[0] != count)][:4]


def _without_redundant(
    nodes: Nodes, mnf: MNF, found: Partition, ranking: Ranking
) -> tuple[Partition, Ranking]:
    """If the number of classes was chosen by `ranking`, lower it until each is a material."""
    while ranking and ranking[0][0] > 2:
        alike = has_alike_classes(nodes, mnf, found.classes, found.least_unexplained)
        if not (alike or has_border_class(nodes, found.classes)):
            break
        ranking = _led_by(ranking[0][0] - 1, ranking)
        found = spectral_clustering(nodes, mnf, ranking[0][0])
    return found, ranking


def _clustered(
    nodes: Nodes, mnf: MNF, classes: int | str, drifts: int = _DRIFTS
) -> tuple[Partition, Ranking]:
    """Cluster the nodes and, where the classes are contours of a drift, do so again without it."""
    ranking = [] if isinstance(classes, int) else rank_class_counts(nodes)
    found = spectral_clustering(nodes, mnf, classes if isinstance(classes, int) else ranking[0][0])
    coarse = found if found.classes.max() < _MANY else spectral_clustering(nodes, mnf, _MANY // 2)
    if not (drift := find_drift(nodes, coarse.classes)):
        return _without_redundant(nodes, mnf, found, ranking)
    share = nodes.pixels[drift.members].sum() / nodes.pixels.sum()
    if drifts and drift.is_backdrop(nodes):
        others = classes - 1 if isinstance(classes, int) else classes
        rest, ranking = _clustered(*_whitened(nodes.only(~drift.members), mnf), others, drifts - 1)
        labels, certainty = np.zeros(drift.members.size, int), np.ones(drift.members.size)
        labels[~drift.members], certainty[~drift.members] = rest.classes + 1, rest.certainty
        shares = (1 - share) * np.array([rest.backdrop, rest.drift_removed, rest.drift_left])
        found = Partition(labels, certainty, *rest[2:5], share + shares[0], *shares[1:])
        return found, [(count + 1, score) for count, score in ranking]
    if drifts and _has_signal(level := drift.removed_from(nodes)):
        again, other = _clustered(level, mnf, classes, drifts - 1)
        before, after = (edges_explained(nodes, own.classes) for own in (found, again))
        fewer = again.classes.max() < found.classes.max()
        if after > (_AS_MANY_EDGES if fewer else _BETTER_EDGES) * before:
            return again._replace(drift_removed=max(share, again.drift_removed)), other
    if ranking and drifts < _DRIFTS:  # what is left of a drift that was set aside
        labels = _by_first_node(np.where(drift.members, -1, found.classes))
        found = found._replace(classes=labels, certainty=np.maximum(found.certainty, drift.members))
        return found._replace(backdrop=share), _led_by(int(labels.max()) + 1, ranking)
    return found._replace(drift_left=share), ranking


def partition(nodes: Nodes, mnf: MNF, classes: int | str) -> tuple[Partition, Ranking]:
    """Cluster the nodes. For "auto", also returns the likeliest numbers of classes, best first."""
    with one_thread():
        return _clustered(nodes, mnf, classes)
