"""Calls each kernel once, with the types that a run gives it. `first_run` starts this module.

Each function imports only what it needs, since a process runs just a few of them.
"""

import sys

import numpy as np

_COUNT = 256  # enough points for the block eigensolver


def _points() -> np.ndarray:
    return np.random.default_rng(0).random((_COUNT, 2), np.float32)


def search() -> None:
    from dlss_dask.diffusion.neighbors import nearest_neighbors

    nearest_neighbors(_points(), 2)


def merging() -> None:
    from dlss_dask.scene.reduction.superpixels import superpixels_in

    superpixels_in(_points()[None], np.s_[:, :])


def landmarks() -> None:
    from dlss_dask.scene.reduction.landmarks import choose_landmarks

    choose_landmarks([_points()[:1]], [_points()[1:3]])


def graph() -> None:
    from dlss_dask.diffusion.embedding import diffusion_map
    from dlss_dask.diffusion.graph import undirected

    indices = (np.arange(_COUNT)[:, None] + [1, 7, 50]) % _COUNT
    diffusion_map(undirected(indices, np.ones(indices.shape)), 2)


def painting() -> None:
    from dlss_dask.scene.clustering.painting import Painter
    from dlss_dask.scene.preprocessing.mnf import MNF

    MNF.fit(_points().reshape(-1, 4, 4, 2), np.ones(2))
    painter = Painter(np.zeros(2, np.int32), np.ones(2, np.float32), _points()[:2], 1.0, 1.0)
    painter.paint(_points()[None], np.ones((1, _COUNT), np.uint16))


def modes() -> None:
    from dlss_dask.diffusion.modes import DensityTree
    from dlss_dask.diffusion.spectra import squared_distances

    DensityTree.of(_points(), np.zeros(_COUNT), np.arange(_COUNT))
    squared_distances(_points(), np.zeros((_COUNT, 1), np.int32))


def labelling() -> None:
    from dlss_dask.diffusion.labelling import follow_parents, two_stage

    tree = (np.arange(2), np.zeros(2, np.int64), np.array([1, 0], np.int32))
    follow_parents(*tree)
    two_stage(*tree, np.ones((1, 2), bool), 1, False)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
