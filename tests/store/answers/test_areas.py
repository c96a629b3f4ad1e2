"""Areas, against the same operations on masks."""

import numpy as np
import pytest
from scipy import ndimage

from dlss_dask.store.answers.areas import Area
from dlss_dask.tiling import Window


@pytest.mark.parametrize("seed", range(5))
def test_areas_behave_as_masks(seed):
    one, two, three = np.random.default_rng(seed).random((3, 9, 14)) < 0.2 * seed
    area, window = Area.decode(Area.of_mask(one).encode()), Window(2, 3, 5, 6)
    everywhere = np.argwhere(np.ones_like(one))
    assert area.pixels().tolist() == np.argwhere(one).tolist()
    assert (area.holds(everywhere) == one.ravel()).all()
    assert area.within(window).size == one[window.slices].sum()
    left = area.minus([Area.of_mask(two), Area.of_pixels(np.argwhere(three))])
    assert left.pixels().tolist() == np.argwhere(one & ~two & ~three).tolist()
    expected, count = ndimage.label(one)
    for own in (area, Area.of_pixels(np.argwhere(one)))[: 2 * bool(count)]:
        pairs = {*zip(own.patches, expected[*own.runs[:, :2].T], strict=True)}
        assert len(pairs) == own.patches.max() + 1 == count
