"""Tiles, blocks and memory, worked out from metadata before anything runs."""

import math
from dataclasses import dataclass

from dlss_dask.diffusion.settings import Settings
from dlss_dask.io.cube import Cube
from dlss_dask.tiling import Grid, Shape, Window

_BLOCK_PIXELS = 256 * 256
_BLOCK_BYTES = 200 * 2**20
_FEWEST_BLOCKS = 16
_MOST_BLOCKS = 4096


@dataclass(frozen=True)
class Plan:
    """How a scene is cut up. It never depends on the workers, so any cluster can resume a run."""

    tiles: Grid
    blocks: Grid
    task_bytes: int = 0
    """An estimate of the most memory that one task needs."""

    def layout(self) -> dict[str, list[int]]:
        """The grids as a store's attributes hold them."""
        sizes = {"scene": self.tiles.scene, "tile": self.tiles.step, "block": self.blocks.step}
        return {name: list(size) for name, size in sizes.items()}

    def tiles_of(self, block: int) -> dict[int, Window]:
        """A block's tiles by number."""
        return {tile: self.tiles[tile] for tile in self.tiles.touching(self.blocks[block])}

    def describe(self, block: int) -> str:
        return f"block {block} ({self.blocks[block]})"


def _group(tiles: Grid, cube: Cube) -> Shape:
    """How many rows and columns of tiles make a block.

    A block is small enough to keep several workers busy, large enough to keep the number of
    files down, and shaped to decode each of the input's chunks as few times as possible.
    """
    pixels = math.prod(tiles.scene)
    wanted = max(min(_BLOCK_PIXELS, pixels // _FEWEST_BLOCKS), pixels // _MOST_BLOCKS)
    wanted = max(wanted, min(math.prod(cube.chunks), pixels // _FEWEST_BLOCKS))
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


def make_plan(cube: Cube, tile: Shape, settings: Settings) -> Plan:
    """Cut `cube` into tiles of the given size and group them into blocks."""
    tiles = Grid.of_tiles(cube.shape, tile)
    blocks = tiles.grouped(_group(tiles, cube))
    reading = reading_bytes(cube, blocks)
    return Plan(tiles, blocks, reading + tile_bytes(tiles.largest, cube.bands.size, settings))
