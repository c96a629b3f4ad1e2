"""The scikit-learn face of the method."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin

from dlss_dask.diffusion.ambiguity import STRATEGIES, learn
from dlss_dask.diffusion.method import Clustering, dlss
from dlss_dask.diffusion.settings import Settings
from dlss_dask.diffusion.spectra import checked_input
from dlss_dask.errors import InputError, check_choice, check_integer
from dlss_dask.threads import one_thread


class DLSS(ClusterMixin, BaseEstimator):
    """Spectral-spatial diffusion learning (Murphy and Maggioni, 2019).

    An image (y, x, band) is labelled by DLSS. A table (n, features) has no spatial neighbours
    and is labelled by DL, as is an image with ``spatial_radius=0``. Bands that are constant or
    wholly missing are dropped; pixels that then hold a NaN or infinity are nodata.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        K, at most 255. "auto" takes the kink in the sorted D_t, from 2 to 9.
    n_neighbors : int, default=100
        k of the graph (equation 1). At most a quarter of the pixels are used.
    sigma : float, default=1.0
        σ in the graph's weights exp(-d² / σ²).
    diffusion_time : float, default=30.0
        t in the diffusion distance (equation 3).
    n_eigenvectors : int, optional
        M, the length of the diffusion map (equation 4). By default max(10, K + 1).
    density_neighbors : int, default=20
        k of the density estimate (equation 5).
    density_bandwidth : float, optional
        σ₁. By default a twentieth of the mean distance between pixels.
    spatial_radius : int, default=3
        r_s, the radius of the square consensus window (equation 7).
    consensus : {"labelled", "all"}, default="labelled"
        A label needs more than half of these neighbours. "labelled" reproduces the paper's
        table, and changes only specks and the classes that they mix; "all" follows its text.
    scale_bands : bool, default=True
        Divide each band by its L2 norm. The default `sigma` assumes this.
    neighbor_search : {"auto", "exact", "approximate"}, default="auto"
        "approximate" uses pynndescent, as "auto" does where that is faster.
    random_state : int, RandomState or None, default=0
        Seeds the sample behind σ₁, the eigensolver's start and pynndescent. None draws a seed from
        NumPy's global generator at each fit. `segment` takes None as 0, so that it can resume.

    Attributes
    ----------
    labels_ : ndarray of shape (y, x) or (n,)
        1..K, and 0 for nodata.
    n_clusters_ : int
        K as used.
    modes_ : ndarray of shape (K, 2) or (K,)
        The row and column, or the index, of each class's mode.
    density_ : ndarray, shaped as `labels_`
        p, which sums to 1. NaN for nodata, as in the next two.
    mode_score_ : ndarray, shaped as `labels_`
        D_t = p · ρ_t (equation 6).
    embedding_ : ndarray of shape (y, x, M) or (n, M)
        The diffusion map λᵗΦ.
    eigenvalues_ : ndarray of shape (M,)
        λ, largest first.
    fallbacks_ : tuple of str
        How degenerate input was handled; docs/method.md lists the names.
    n_features_in_ : int
        The number of bands given.

    Examples
    --------
    >>> cube = np.random.default_rng(0).normal(size=(20, 30, 8))
    >>> cube[:, 15:] += 10
    >>> labels = DLSS(n_clusters=2).fit_predict(cube)
    >>> sorted(labels[0, [0, -1]].tolist())
    [1, 2]
    """

    def __init__(
        self,
        n_clusters: int | str = "auto",
        *,
        n_neighbors: int = 100,
        sigma: float = 1.0,
        diffusion_time: float = 30.0,
        n_eigenvectors: int | None = None,
        density_neighbors: int = 20,
        density_bandwidth: float | None = None,
        spatial_radius: int = 3,
        consensus: str = "labelled",
        scale_bands: bool = True,
        neighbor_search: str = "auto",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_neighbors = n_neighbors
        self.sigma = sigma
        self.diffusion_time = diffusion_time
        self.n_eigenvectors = n_eigenvectors
        self.density_neighbors = density_neighbors
        self.density_bandwidth = density_bandwidth
        self.spatial_radius = spatial_radius
        self.consensus = consensus
        self.scale_bands = scale_bands
        self.neighbor_search = neighbor_search
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Cluster the image (y, x, band) or table (n, features) `X`. `y` is ignored."""
        self._fit(X, Settings.of(self, self.random_state))
        return self

    def fit_active(
        self,
        X: ArrayLike,
        oracle: Callable[..., int | None],
        n_queries: int,
        *,
        strategy: str = "paper",
        mask: ArrayLike | None = None,
    ) -> Self:
        """Fit, ask about some pixels, and label the rest from the answers (Algorithm 3).

        `labels_` then holds the oracle's class numbers, and ``queries_`` the pixels asked about.

        Parameters
        ----------
        X : array
            As for `fit`.
        oracle : callable
            Takes a row and column, or a table's index. Returns a class number above 0, or None.
            It is first asked about each of the K modes, which gives them their class numbers.
        n_queries : int
            L, the number of pixels asked about after the modes.
        strategy : {"paper", "iterated", "random"}, default="paper"
            The smallest F_t (equation 8); the same with each answer counted as one more mode
            before the next is chosen; or any pixels.
        mask : array, optional
            Ask only where this is true.
        """
        settings = Settings.of(self, self.random_state)
        count = check_integer("n_queries", n_queries, 0)
        check_choice("strategy", strategy, STRATEGIES)
        found = self._fit(X, settings)
        valid = found.geometry.spectra.valid
        allowed = valid if mask is None else np.asarray(mask, bool)
        if allowed.shape != valid.shape:
            raise InputError(f"mask must have shape {valid.shape}; got {allowed.shape}.")
        places = np.argwhere(valid)

        def answer(point: int) -> int:
            return check_integer("The oracle's answer", oracle(*places[point].tolist()) or 0, 0)

        labels, asked = learn(found, settings, answer, count, strategy, allowed[valid])
        self.labels_ = found.geometry.spectra.spread(labels, 0)
        self.queries_ = places[asked] if valid.ndim == 2 else places[asked, 0]
        return self

    def _fit(self, X: ArrayLike, settings: Settings) -> Clustering:
        data = checked_input(X, tables=True)
        with one_thread():
            found = dlss(data, settings)
        spread = found.geometry.spectra.spread
        self.n_features_in_ = data.shape[-1]
        self.labels_ = found.label_map
        self.n_clusters_ = found.modes.size
        self.modes_ = found.mode_positions if data.ndim == 3 else found.mode_positions[:, 0]
        self.density_ = spread(np.exp(found.geometry.log_density), np.nan)
        self.mode_score_ = spread(np.exp(found.tree.log_score), np.nan)
        self.embedding_ = spread(found.embedding, np.nan)
        self.eigenvalues_ = found.geometry.diffusion.eigenvalues
        self.fallbacks_ = found.fallbacks
        return found

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags
