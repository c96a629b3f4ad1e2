"""The comparison methods that scikit-learn has, with the paper's settings.

Each takes a table of band-scaled spectra and K, and returns a cluster number per row.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from sklearn.cluster import DBSCAN, KMeans
from sklearn.decomposition import PCA, FastICA
from sklearn.manifold import spectral_embedding
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize
from sklearn.random_projection import GaussianRandomProjection

from dlss_dask.diffusion.graph import gaussian_graph
from dlss_dask.diffusion.labelling import follow_parents
from dlss_dask.diffusion.method import neighbors_and_density, seed_labels
from dlss_dask.diffusion.modes import DensityTree
from dlss_dask.diffusion.settings import Settings
from dlss_dask.diffusion.spectra import centred, first_duplicates


def as_points(table: np.ndarray) -> np.ndarray:
    """The table as the neighbour search takes it."""
    return centred(table, np.ones(table.shape[1]))


def kmeans(table: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(KMeans(count, n_init=10, max_iter=100, random_state=0).fit_predict(table))


def pca_kmeans(table: np.ndarray, count: int) -> np.ndarray:
    return kmeans(PCA(min(count, *table.shape), random_state=0).fit_transform(table), count)


def ica_kmeans(table: np.ndarray, count: int) -> np.ndarray:
    return kmeans(FastICA(min(count, *table.shape), random_state=0).fit_transform(table), count)


def rp_kmeans(table: np.ndarray, count: int) -> np.ndarray:
    return kmeans(GaussianRandomProjection(count, random_state=0).fit_transform(table), count)


def gmm(table: np.ndarray, count: int) -> np.ndarray:
    """Full covariances. Unit variance keeps scikit-learn's ridge of 1e-6 as slight as meant."""
    return np.asarray(GaussianMixture(count, random_state=0).fit_predict(table / table.std()))


def cluster_graph(graph: sparse.csr_array, count: int) -> np.ndarray:
    """Spectral clustering as Ng, Jordan and Weiss have it: K-means on K unit-length rows."""
    weights = sparse.csr_matrix(graph, dtype=float)
    vectors = spectral_embedding(weights, n_components=count, drop_first=False, random_state=0)
    return kmeans(normalize(vectors), count)


def spectral(table: np.ndarray, count: int) -> np.ndarray:
    """Spectral clustering of the graph that DLSS uses."""
    settings = Settings()
    neighbors, _ = neighbors_and_density(as_points(table), settings)
    return cluster_graph(gaussian_graph(neighbors, settings.sigma), count)


def fsfdpc(table: np.ndarray, count: int) -> np.ndarray:
    """Density peaks (Rodriguez and Laio, 2014): DL with Euclidean distance."""
    points = as_points(table)
    _, log_p = neighbors_and_density(points, Settings(n_neighbors=20))
    tree = DensityTree.of(points, log_p, first_duplicates(points))
    return follow_parents(tree.order, tree.parent, seed_labels(len(points), tree.modes(count)))


def dbscan_grid(table: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """DBSCAN for 52 settings. It takes no K, and its noise counts as one more cluster."""
    search = NearestNeighbors().fit(table)
    distances = search.kneighbors(n_neighbors=min(10, len(table) - 1))[0][:, -1]
    radii = np.maximum(np.quantile(distances, np.linspace(0.06, 0.9, 13)), 1e-12)
    graph = search.radius_neighbors_graph(table, radii[-1], mode="distance", sort_results=True)
    for radius in radii:
        for least in (3, 8, 20, 40):
            yield DBSCAN(radius, min_samples=least, metric="precomputed").fit_predict(graph)
