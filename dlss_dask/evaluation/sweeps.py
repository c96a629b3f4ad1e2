"""The paper's parameter studies, all from one graph."""

from dataclasses import dataclass, replace

import numpy as np

from dlss_dask.diffusion.method import cluster, learn_geometry
from dlss_dask.diffusion.settings import Settings
from dlss_dask.evaluation.metrics import Scores, accuracy

SWEEPS = {"diffusion_time": range(101), "spatial_radius": range(11)}


@dataclass(frozen=True)
class Sweeps:
    """The results of the parameter studies on one scene."""

    scores: dict[str, dict[int, Scores]]
    """By parameter and value; the other parameters keep their defaults."""
    mode_scores: np.ndarray
    """The largest D_t at the defaults, in falling order."""
    estimated_classes: int


def sweep(cube: np.ndarray, truth: np.ndarray, classes: int) -> Sweeps:
    """DLSS's scores over diffusion time and spatial radius."""
    settings = Settings(classes)
    geometry = learn_geometry(cube, settings)
    scores: dict[str, dict[int, Scores]] = {name: {} for name in SWEEPS}
    for name, values in SWEEPS.items():
        for value in values:
            found = cluster(geometry, replace(settings, **{name: value}))  # type: ignore[arg-type]
            scores[name][value] = accuracy(found.label_map, truth)
    tree = cluster(geometry, settings).tree
    return Sweeps(scores, np.exp(tree.log_score[tree.modes(20)]), tree.estimate_clusters())
