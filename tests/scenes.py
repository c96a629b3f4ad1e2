"""Scenes for tests: generated ones, Indian Pines, and the shared files where they are present."""

import os
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("DLSS_DASK_DATA", ROOT.parent / "shared"))
SCENES = ["indian_pines", "salinas_a", "jasper_ridge", "pavia_u_crop", "muufl_crop"]


def shared(relative):
    """A shared file's path. The test is skipped only if the whole folder is absent."""
    if not SHARED.is_dir():
        pytest.skip("the shared data is absent; set DLSS_DASK_DATA to its folder")
    return SHARED / relative


def quickly_compiled(cache):
    """An environment in which numba compiles afresh into `cache`, without slow optimisation."""
    return os.environ | {"NUMBA_CACHE_DIR": str(cache), "NUMBA_OPT": "0"}


def real_scene(name):
    """(cube, truth) of a real scene, or of "crop", the paper's part of Indian Pines."""
    if name in ("indian_pines", "crop"):
        from dlss_dask.experiments.demo import indian_pines_files  # numba must load late

        cube, truth = map(np.load, indian_pines_files())
        return (cube[:50, :25], truth[:50, :25]) if name == "crop" else (cube, truth)
    return tuple(np.load(shared(f"scenes/{name}/{part}.npy")) for part in ("cube", "truth"))


def class_count(truth):
    return np.unique(truth[truth > 0]).size


def fields(shape=(48, 60), classes=4, bands=12, seed=0, noise=25, size=(13, 17)):
    """(int16 cube, truth) of rectangular fields. Each class recurs in distant places."""
    rng = np.random.default_rng(seed)
    rows, cols = np.indices(shape)
    truth = (2 * (rows // size[0]) + cols // size[1]) % classes + 1
    spectra = 3000 + rng.normal(0, 350, (classes, bands)).cumsum(axis=1) / 2
    cube = spectra[truth - 1] + rng.normal(0, noise, (*shape, bands))
    return cube.round().astype(np.int16), truth
