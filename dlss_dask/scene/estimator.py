"""The scikit-learn face of the scene-wide method."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from dlss_dask.diffusion.settings import check_classes
from dlss_dask.diffusion.spectra import checked_input
from dlss_dask.errors import InputError
from dlss_dask.scene.clustering.class_tasks import class_candidates, map_notes
from dlss_dask.scene.in_memory import MemoryWorkStore
from dlss_dask.scene.preprocessing.defects import band_notes, defect_notes, gap_notes
from dlss_dask.scene.preprocessing.survey import load_statistics
from dlss_dask.scene.preprocessing.survey_options import SurveyOptions
from dlss_dask.scene.steps import class_phases, survey_phases, transfer_phases
from dlss_dask.scene.transfer.band_resampling import Bands
from dlss_dask.scene.transfer.source_model import SourceModel
from dlss_dask.tiling import tile_size


def _bands(cube: np.ndarray) -> Bands:
    return Bands(np.arange(cube.shape[2]), cube.shape[2])


class SceneDLSS(ClusterMixin, BaseEstimator):
    """One class map for a whole scene, by diffusion on a graph of superpixels.

    It gives the ``labels`` and ``confidence`` that `segment` gives with the same `tile`.
    docs/method.md describes the method.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        K, at most 255. "auto" chooses from 2 to 24 by the graph's eigenvalues.
    tile : int or (int, int), default=64
        The size of the tiles within which superpixels are formed.
    fill_gaps : bool, default=False
        Map a pixel that is NaN in some bands from the others, with a lower confidence.
    normalize : {"brightness"}, optional
        Class spectra by their shape, whatever their brightness.

    Attributes
    ----------
    labels_ : ndarray of shape (y, x)
        1..K with the largest class first, and 0 for nodata.
    confidence_ : ndarray of shape (y, x)
        0..1: about the chance that the label is right, as found on labelled scenes with K given.
    n_clusters_ : int
        The number of classes in `labels_`. Below K only if the scene has too few distinct spectra.
    candidates_ : list of (int, float)
        With "auto", the likeliest values of K and their scores, best first.
    notes_ : list of str
        What was repaired, weighed down or set aside, and what the map's own check found.
    n_features_in_ : int
        The number of bands given.
    """

    # For an estimator that was pickled before it had these.
    fill_gaps: bool = False
    normalize: str | None = None

    def __init__(
        self,
        n_clusters: int | str = "auto",
        *,
        tile: int | tuple[int, int] = 64,
        fill_gaps: bool = False,
        normalize: str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.tile = tile
        self.fill_gaps = fill_gaps
        self.normalize = normalize

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Cluster the image `X` (y, x, band). `y` is ignored."""
        classes, tile = check_classes("n_clusters", self.n_clusters), tile_size(self.tile)
        options = SurveyOptions(fill_gaps=self.fill_gaps, normalize=self.normalize)
        cube = checked_input(X, tables=False)
        self.n_features_in_ = cube.shape[2]
        self.labels_ = np.zeros(cube.shape[:2], np.int32)
        self.confidence_ = np.zeros(cube.shape[:2], np.float32)
        self.candidates_: list[tuple[int, float]] = []
        self.notes_: list[str] = []
        self._precedent: dict[str, Any] | None = None
        work = MemoryWorkStore(cube, tile)
        if work.reduce(survey_phases("X", options)):
            work.run(class_phases(classes))
            self.labels_[...], self.confidence_ = work.arrays["labels"], work.arrays["confidence"]
            bands = _bands(cube).only(load_statistics(work)[0])
            self._precedent = SourceModel.of(work, bands).plain()
            self.candidates_ = class_candidates(work)
            self.notes_ = defect_notes(work) + band_notes(work)
            self.notes_ += [text for _, text in gap_notes(work) + map_notes(work)]
        self.n_clusters_ = int(self.labels_.max())
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The fitted classes in another image (y, x, band) with the same bands; 0 for nodata.

        Another overall illumination is allowed for. It gives the ``labels`` that `apply` gives.
        """
        check_is_fitted(self)
        cube = checked_input(X, tables=False)
        if cube.shape[2] != self.n_features_in_:
            raise InputError(
                f"X has {cube.shape[2]} features, but SceneDLSS is expecting "
                f"{self.n_features_in_} features as input. Give the bands that it was fitted on."
            )
        if (model := getattr(self, "_precedent", None)) is None:
            raise InputError("It was fitted on nodata or by an earlier version. Fit it again.")
        options = SurveyOptions(fill_gaps=self.fill_gaps)
        survey, classes = transfer_phases(SourceModel.from_plain(model), _bands(cube), "X", options)
        work = MemoryWorkStore(cube, tile_size(self.tile))
        if not work.reduce(survey):
            return np.zeros(cube.shape[:2], np.int32)
        work.run(classes)
        return work.arrays["labels"].astype(np.int32)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.input_tags.two_d_array = False
        return tags
