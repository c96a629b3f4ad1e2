"""One georeferenced scene with wavelengths and a corner of nodata, segmented once."""

import shutil

import numpy as np
import pytest

import dlss_dask
from tests.workbench.fields_scene import write_scene


@pytest.fixture(scope="session")
def segmented(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workbench")
    cube, truth = write_scene(folder)
    dlss_dask.segment(folder / "scene.img", folder / "out", classes=4, tile_labels=False)
    return folder / "out", cube, truth.astype(np.int64)


@pytest.fixture
def store(segmented, tmp_path):
    """A copy of its store, without answers."""
    return shutil.copytree(segmented[0], tmp_path / "out")


@pytest.fixture
def truth(segmented):
    return segmented[2]
