"""Tiles, blocks and memory, worked out from metadata before anything runs."""

import math

from dlss_dask.diffusion.settings import Settings
from dlss_dask.readers.cube import Cube
from dlss_dask.tiling import Grid, Layout, Shape

_BLOCK_PIXELS = 256 * 256  # a few seconds of work, which dwarfs a task's overhead
_BLOCK_BYTES = 200 * 2**20  # as floats; with its copies, a worker stays under 1 GiB
_FEWEST_BLOCKS = 16  # keeps a laptop's cores busy on a small scene
_MOST_BLOCKS = 4096  # bounds the files that a single task merges


def _block_shape(tiles: Grid, cube: Cube) -> Shape:
    """How many rows and columns of tiles make a block.

    A block is small enough to keep several workers busy, large enough to keep the number of
    files down, and shaped to decode each of the input's chunks as few times as possible.
    """
    pixels = len(tiles) * math.prod(tiles.step)
    wanted = max(min(_BLOCK_PIXELS, pixels // _FEWEST_BLOCKS), pixels // _MOST_BLOCKS)
    wanted = max(wanted, min(math.prod(cube.chunks), pixels // _FEWEST_BLOCKS))
    if cube.remote:  # fetching a chunk twice costs more than idle workers do
        sides = zip(cube.chunks, tiles.step, tiles.counts, strict=True)
        wanted = max(wanted, math.prod(min(-(-chunk // n), count) * n for chunk, n, count in sides))
    fitting = _BLOCK_BYTES // (cube.stored_shape[2] * cube.float_type.itemsize)
    count = max(1, min(wanted, fitting) // math.prod(tiles.step))

    def cost(group: Shape) -> float:
        sides = [
            min(n * size, end) for n, size, end in zip(group, tiles.step, tiles.scene, strict=True)
        ]
        decoded = math.prod(
            1 + (chunk - math.gcd(side, chunk)) / side if side < end else 1
            for side, chunk, end in zip(sides, cube.chunks, tiles.scene, strict=True)
        )
        return decoded * (1 / sides[0] + 1 / sides[1]) ** 0.5  # the second factor favours squares

    heights = range(1, min(count, tiles.counts[0]) + 1)
    return min(((rows, min(count // rows, tiles.counts[1])) for rows in heights), key=cost)


def tile_bytes(pixels: int, bands: int, settings: Settings) -> int:
    """The memory that DLSS needs on one tile: copies of the spectra, the graph, eigenvectors."""
    neighbors = min(max(settings.n_neighbors, settings.density_neighbors), pixels)
    return pixels * (20 * bands + 40 * neighbors + 48 * (settings.eigenvectors + 16))


def reading_bytes(cube: Cube, blocks: Grid) -> int:
    """The memory needed to read a block: one decoded chunk, the stored values and their floats."""
    per_pixel = cube.stored_shape[2] * (cube.dtype.itemsize + cube.float_type.itemsize + 1)
    return (
        blocks.largest * per_pixel + math.prod(cube.chunks) * cube.dtype.itemsize * cube.chunk_bands
    )


def lay_out(cube: Cube, tile: Shape) -> Layout:
    """Cut `cube` into tiles of the given size and group them into blocks."""
    tiles = Grid.of_tiles(cube.shape, tile)
    return Layout(tiles, tiles.grouped(_block_shape(tiles, cube)))


def task_bytes(cube: Cube, layout: Layout, settings: Settings | None) -> int:
    """An estimate of the most memory that one task needs. Without `settings`, no DLSS runs."""
    method = tile_bytes(layout.tiles.largest, cube.bands.size, settings) if settings else 0
    return reading_bytes(cube, layout.blocks) + method
