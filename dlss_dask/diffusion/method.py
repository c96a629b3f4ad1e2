"""The steps of DL and DLSS in order, with the fallbacks for degenerate input."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dlss_dask.diffusion.density import default_bandwidth, log_density
from dlss_dask.diffusion.embedding import DiffusionMap, diffusion_map
from dlss_dask.diffusion.graph import gaussian_graph, likely_floor
from dlss_dask.diffusion.labelling import follow_parents, two_stage
from dlss_dask.diffusion.modes import DensityTree
from dlss_dask.diffusion.neighbors import Neighbors, closest, nearest_neighbors
from dlss_dask.diffusion.settings import Settings
from dlss_dask.diffusion.spectra import Spectra, first_duplicates

FALLBACKS = {
    "empty": "no valid pixel",
    "constant": "one distinct spectrum, so one class",
    "fewer_neighbors": "too few pixels for the number of neighbours",
    "fewer_classes": "fewer distinct spectra than classes",
    "disconnected": "the graph has several components",
    "not_converged": "the eigensolver stopped at its iteration cap",
}


@dataclass(frozen=True)
class Geometry:
    """The density and diffusion map, which serve any diffusion time, radius or seeds."""

    spectra: Spectra
    duplicates: np.ndarray
    log_density: np.ndarray
    diffusion: DiffusionMap
    fallbacks: tuple[str, ...]


@dataclass(frozen=True)
class Clustering:
    """The modes and labels of the valid pixels, in row order."""

    geometry: Geometry
    embedding: np.ndarray
    tree: DensityTree
    modes: np.ndarray
    labels: np.ndarray
    fallbacks: tuple[str, ...]

    @property
    def label_map(self) -> np.ndarray:
        """The labels in the input's shape, 0 for nodata."""
        return self.geometry.spectra.spread(self.labels, 0)

    @property
    def mode_positions(self) -> np.ndarray:
        """(mode, axis): where each mode is in the input."""
        return np.argwhere(self.geometry.spectra.valid)[self.modes]


CountRule = Callable[[Geometry, DensityTree], int]
"""Chooses K where the settings say "auto"."""


def count_by_mode_scores(geometry: Geometry, tree: DensityTree) -> int:
    """The paper's rule, which needs only D_t."""
    return tree.estimate_clusters()


def neighbors_and_density(points: np.ndarray, settings: Settings) -> tuple[Neighbors, np.ndarray]:
    """The graph's neighbours and log p, from one search over two or more points."""
    # A graph that joins each point to most others has no geometry left to find.
    most = min(max(len(points) // 4, 3), len(points) - 1)
    for_graph, for_density = min(settings.n_neighbors, most), min(settings.density_neighbors, most)
    found = nearest_neighbors(
        points, max(for_graph, for_density), settings.neighbor_search, settings.random_state
    )
    bandwidth = settings.density_bandwidth or default_bandwidth(points, settings.random_state)
    log_p = log_density(closest(points, found, for_density).squared_distances, bandwidth)
    return (found if for_graph >= for_density else closest(points, found, for_graph)), log_p


def learn_geometry(data: np.ndarray, settings: Settings) -> Geometry:
    """Neighbours, density and diffusion map of an image (y, x, band) or table (n, band)."""
    spectra = Spectra.of(data, scale_bands=settings.scale_bands)
    count = len(spectra.points)
    twins = first_duplicates(spectra.points)
    if not twins.any():
        flat = DiffusionMap(np.ones(1), np.ones((count, 1)), 1, True)
        uniform = np.full(count, -np.log(max(count, 1)))
        return Geometry(spectra, twins, uniform, flat, ("constant" if count else "empty",))
    neighbors, log_p = neighbors_and_density(spectra.points, settings)
    graph = gaussian_graph(neighbors, settings.sigma)
    floor = likely_floor(neighbors)
    diffusion = diffusion_map(graph, settings.eigenvectors, settings.random_state, floor)
    taken = {
        "fewer_neighbors": neighbors.indices.shape[1] < settings.n_neighbors,
        "disconnected": diffusion.components > 1,
        "not_converged": not diffusion.converged,
    }
    return Geometry(spectra, twins, log_p, diffusion, tuple(name for name in taken if taken[name]))


def seed_labels(count: int, modes: np.ndarray) -> np.ndarray:
    """1..K at the modes and 0 at the other points."""
    seeds = np.zeros(count, np.int32)
    seeds[modes] = np.arange(1, modes.size + 1)
    return seeds


def propagate_labels(
    tree: DensityTree, seeds: np.ndarray, valid: np.ndarray, settings: Settings
) -> np.ndarray:
    """Label every point from the seeds: by DLSS in an image, by DL in a table."""
    if valid.ndim == 1 or settings.spatial_radius == 0:
        return follow_parents(tree.order, tree.parent, seeds)
    everyone_votes = settings.consensus == "all"
    return two_stage(tree.order, tree.parent, seeds, valid, settings.spatial_radius, everyone_votes)


def cluster(
    geometry: Geometry, settings: Settings, auto: CountRule = count_by_mode_scores
) -> Clustering:
    """Find the modes and label all valid pixels."""
    embedding = geometry.diffusion.coordinates(settings.diffusion_time)
    if not len(embedding):
        none = np.zeros(0, np.int32)
        tree = DensityTree(none, none, np.zeros(0))
        return Clustering(geometry, embedding, tree, none, none, geometry.fallbacks)
    # One component's indicator is constant; its rounding errors would swamp a small λᵗ.
    varying = (
        embedding[:, 1:] if geometry.diffusion.components == 1 < embedding.shape[1] else embedding
    )
    tree = DensityTree.of(varying, geometry.log_density, geometry.duplicates)
    wanted = settings.n_clusters
    count = wanted if isinstance(wanted, int) else auto(geometry, tree)
    modes = tree.modes(count)
    seeds = seed_labels(len(embedding), modes)
    labels = propagate_labels(tree, seeds, geometry.spectra.valid, settings)
    fallbacks = geometry.fallbacks + (("fewer_classes",) if modes.size < count else ())
    return Clustering(geometry, embedding, tree, modes, labels, fallbacks)


def dlss(
    data: np.ndarray, settings: Settings, auto: CountRule = count_by_mode_scores
) -> Clustering:
    """The whole method."""
    return cluster(learn_geometry(data, settings), settings, auto)
