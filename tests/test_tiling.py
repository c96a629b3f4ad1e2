import numpy as np
import pytest

from dlss_dask import InputError
from dlss_dask.tiling import Grid, tile_size


@pytest.mark.parametrize("seed", range(30))
def test_tiles_cover_the_scene_without_slivers_and_blocks_share_no_chunk(seed):
    scene, tile, group = (
        np.random.default_rng(seed).integers(1, [[150], [40], [4]], (3, 2)).tolist()
    )
    tiles = Grid.of_tiles(scene, tile)
    blocks = tiles.grouped(group)
    covered, writer = np.zeros(scene, int), {}
    for number, block in enumerate(blocks):
        for index in tiles.touching(block):
            covered[block.slices][tiles[index].within(block)] += 1
            for side, size, end in zip(tiles[index].shape, tile, scene, strict=True):
                assert min(size / 2, end) <= side < 1.5 * size
        for row in range(block.row, block.row + block.height):
            for col in (block.col, block.col + block.width - 1):
                assert (
                    writer.setdefault((row // blocks.step[0], col // blocks.step[1]), number)
                    == number
                )
    assert (covered == 1).all()


def test_tile_sizes():
    assert [tile_size(v) for v in (8, "8", "4x6", (4, 6))] == [(8, 8), (8, 8), (4, 6), (4, 6)]
    for wrong in (0, -3, "4x", "big", (1, 2, 3), 2.5, 513):
        with pytest.raises(InputError, match="tile"):
            tile_size(wrong)
