import shutil

import pytest

from dlss_dask import segment
from tests.scenes import fields
from tests.writers import geotiff


@pytest.fixture(scope="session")
def placed_template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("placed")
    segment(geotiff(str(folder / "scene.tif"), fields()[0]), folder / "out", tile_labels=False)
    return folder / "out"


@pytest.fixture
def placed_store(scene, placed_template):
    """The georeferenced store `out` in the working folder. Returns its truth."""
    shutil.copytree(placed_template, "out")
    return scene[1]
