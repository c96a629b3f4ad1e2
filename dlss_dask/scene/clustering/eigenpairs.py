"""What the node graph's eigenpairs say: the embedding, and rare materials."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from dlss_dask.diffusion.embedding import DiffusionMap, diffusion_map
from dlss_dask.scene.clustering.kmeans import squared_distances
from dlss_dask.scene.clustering.node_graph import GraphWeights, node_graph, weighted_quantile
from dlss_dask.scene.reduction.landmarks import Nodes

_DECAY = 0.2
"""At the diffusion time, the first eigenvalue after the K classes has decayed to this over K.

With more classes, more eigenvalues crowd behind that one, so each must decay further."""
_SLOWEST_VALUE, _FASTEST_VALUE = 1 - 1e-6, 0.5  # keep the diffusion time finite, and above a step
_ALL_BUT_ONE = 1 - 1e-4  # the eigensolver cannot tell eigenvalues above this apart
_LOCAL_SHARE = 0.01  # an eigenvector on fewer of the pixels marks oddities, not a class
_RARE_SHARE, _RARE_PIXELS = 0.0004, 48  # a smaller patch is as likely a fault as a material
_RARE_GAP = 3  # a rare material lies this many times its own spread from all else
_RARE_CONDUCTANCE = (
    0.2  # of a class's; a large scene holds many oddities that a walk leaves as soon
)
_EDGE_NODES = 200  # one node in this many may be mixed pixels at a rare material's edge
_PATCH_PIXELS = 3  # superpixels of fewer pixels are spikes, unless they touch their like


@dataclass(frozen=True)
class NodeDiffusionMap:
    """The nodes' diffusion map, with the eigenvectors that sit on a few odd nodes told apart."""

    graph: sparse.csr_array
    diffusion: DiffusionMap
    informative: np.ndarray
    """The eigenvectors that can stand for a class, in order."""
    rare: dict[int, list[np.ndarray]]
    """Those of them that mark rare, distinct materials, with the nodes of each."""

    @classmethod
    def of(cls, nodes: Nodes, classes: int, count: int) -> "NodeDiffusionMap":
        """`count` eigenpairs of the graph that suits this many classes."""
        graph = node_graph(nodes, GraphWeights.for_classes(nodes, classes))
        found = diffusion_map(graph, count)
        informative, rare, taken = [], {}, np.zeros(len(nodes.means), bool)
        for place, vector in enumerate(np.abs(_localised(found).T)):
            energy = nodes.pixels * vector**2
            group = vector > weighted_quantile(vector, 0.5, energy) / 2
            if nodes.pixels[group].sum() > _LOCAL_SHARE * nodes.pixels.sum():
                informative.append(place)
            elif materials := _rare_materials(nodes, group & ~taken):
                informative.append(place)
                rare[place] = materials
                taken |= group
        return cls(graph, found, np.array(informative, int), rare)

    def embedding(self, classes: int) -> np.ndarray:
        """Diffusion coordinates scaled to unit length, so that only their direction counts."""
        after = self.informative[classes] if classes < self.informative.size else -1
        value = np.clip(self.diffusion.eigenvalues[after], _FASTEST_VALUE, _SLOWEST_VALUE)
        coordinates = self.diffusion.coordinates(np.log(_DECAY / classes) / np.log(value))
        return coordinates / np.linalg.norm(coordinates, axis=1, keepdims=True)

    def may_be_closed(self, classes: int, conductance: float) -> bool:
        """Whether so many classes can all have a lower conductance, by Cheeger's bound."""
        values = self.diffusion.eigenvalues
        return bool(1 - values[min(classes, values.size) - 1] < 2 * conductance)

    def largest_conductance(self, classes: np.ndarray) -> float:
        """The chance that a step of the walk leaves a class, for the class where it is highest."""
        members = np.eye(classes.max() + 1)[classes]
        flows = members.T @ (self.graph @ members)
        return float((1 - flows.diagonal() / flows.sum(axis=1)).max())

    def rare_groups(self, classes: int) -> list[np.ndarray]:
        """The rare materials that are far more cut off than the weakest of this many classes."""
        gaps = 1 - self.diffusion.eigenvalues
        most = (
            _RARE_CONDUCTANCE
            * gaps[self.informative[classes] if classes < self.informative.size else -1]
        )
        places = [place for place in self.informative[:classes] if gaps[place] <= most]
        found = [group for place in places for group in self.rare.get(place, [])]
        return found[: classes // 2]


def _localised(found: DiffusionMap) -> np.ndarray:
    """The eigenvectors, with those whose eigenvalues are all but 1 unmixed.

    Any rotation of those is as good a solution, so a small group may be spread over several.
    """
    vectors, count = found.eigenvectors.copy(), int((found.eigenvalues > _ALL_BUT_ONE).sum())
    vectors[:, :count] = vectors[:, :count] @ linalg.qr(vectors[:, :count].T, pivoting=True)[0]
    return vectors


def _rare_materials(nodes: Nodes, group: np.ndarray) -> list[np.ndarray]:
    """The materials among a few odd nodes: patches, not scattered spikes, far from all else."""
    members = np.flatnonzero(group)
    enough = max(_RARE_PIXELS, _RARE_SHARE * nodes.pixels.sum())
    if nodes.pixels[members].sum() < enough:
        return []
    from scipy.sparse.csgraph import connected_components  # few scenes get this far

    distances = np.sqrt(squared_distances(nodes.means[members], nodes.means))
    outside = distances[:, ~group]
    bulk = outside.shape[1] // _EDGE_NODES
    gaps = np.partition(outside, bulk, axis=1)[:, bulk]
    _, parts = connected_components(distances[:, group] < np.minimum.outer(gaps, gaps) / _RARE_GAP)
    found = []
    for part in np.flatnonzero(np.bincount(parts, nodes.pixels[members]) >= enough):
        inside = np.zeros_like(group)
        inside[members[parts == part]] = True
        in_patch = nodes.pixels >= _PATCH_PIXELS * nodes.regions
        in_patch[nodes.pairs[inside[nodes.pairs].all(axis=1)]] = True
        centre = np.average(nodes.means[inside], axis=0, weights=nodes.pixels[inside])
        reach = np.linalg.norm(nodes.means - centre, axis=1)
        spread = weighted_quantile(reach[inside], 0.5, nodes.pixels[inside])
        if (
            nodes.pixels[inside & in_patch].sum() >= enough
            and gaps[parts == part].min() > _RARE_GAP * spread
        ):
            found.append(inside)
    return found
