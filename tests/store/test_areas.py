"""Areas, against the same operations on masks."""

import numpy as np
import pytest

from dlss_dask.store.areas import Area
from dlss_dask.tiling import Window


@pytest.mark.parametrize("seed", range(5))
def test_areas_behave_as_masks(seed):
    one, two, three = np.random.default_rng(seed).random((3, 9, 14)) < 0.2 * seed
    area, window = Area.decoded(Area.of_mask(one).encoded()), Window(2, 3, 5, 6)
    everywhere = np.argwhere(np.ones_like(one))
    assert area.pixels().tolist() == np.argwhere(one).tolist()
    assert (area.holds(everywhere) == one.ravel()).all()
    assert area.within(window).size == one[window.slices].sum()
    left = area.minus([Area.of_mask(two), Area.of_pixels(np.argwhere(three))])
    assert left.pixels().tolist() == np.argwhere(one & ~two & ~three).tolist()


def test_pieces_tell_a_polygon_from_scattered_pixels():
    rows, cols = np.indices((40, 40))
    assert Area.of_mask(np.hypot(rows - 20, cols - 20) < 15).pieces == 1
    assert Area.of_mask((rows % 4 == 0) & (cols % 4 == 0)).pieces == 100
