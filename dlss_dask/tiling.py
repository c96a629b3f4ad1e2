"""The tile grid, and the blocks of tiles that tasks work on."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

from dlss_dask.errors import InputError, check_integer

MAX_TILE_PIXELS = 512 * 512

Shape = tuple[int, int]


class Window(NamedTuple):
    """A rectangle of pixels."""

    row: int
    col: int
    height: int
    width: int

    @property
    def shape(self) -> Shape:
        return self.height, self.width

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.height), slice(self.col, self.col + self.width)

    def shifted(self, rows: int, cols: int) -> "Window":
        return self._replace(row=self.row + rows, col=self.col + cols)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """The slices that take this window from an array covering `outer`."""
        return self.shifted(-outer.row, -outer.col).slices

    def overlap(self, other: "Window") -> "Window":
        """The pixels that both hold, which may be none."""
        top, left = max(self.row, other.row), max(self.col, other.col)
        bottom, right = (
            min(a.stop, b.stop) for a, b in zip(self.slices, other.slices, strict=True)
        )
        return Window(top, left, max(bottom - top, 0), max(right - left, 0))

    def grown(self, margin: int, shape: Shape) -> "Window":
        """The window with a margin on each side, as far as a scene of `shape` reaches."""
        top, left = max(self.row - margin, 0), max(self.col - margin, 0)
        bottom = min(self.row + self.height + margin, shape[0])
        right = min(self.col + self.width + margin, shape[1])
        return Window(top, left, bottom - top, right - left)

    def __str__(self) -> str:
        rows, cols = self.slices
        return f"rows {rows.start}:{rows.stop}, columns {cols.start}:{cols.stop}"


def parse_pair(name: str, value: object) -> Shape:
    """Read N, (H, W) or "HxW" as two positive whole numbers."""
    parts: list[object] = list(value) if isinstance(value, tuple | list) else [value]
    if isinstance(value, str) and re.fullmatch(r"\s*\d{1,9}\s*([xX×]\s*\d{1,9}\s*)?", value):
        parts = [int(part) for part in re.findall(r"\d+", value)]
    if len(parts) not in (1, 2):
        raise InputError(f"{name} must be one number or two, such as 64 or 48x64; got {value!r}.")
    first, last = (
        check_integer(name, parts[i], 1, alternative="a pair, such as 6x4") for i in (0, -1)
    )
    return first, last


def tile_size(value: object) -> Shape:
    """Read and check a tile size."""
    height, width = parse_pair("tile", value)
    if height * width > MAX_TILE_PIXELS:
        raise InputError(
            f"tile {height}x{width} has {height * width:,} pixels and the limit is "
            f"{MAX_TILE_PIXELS:,} (512x512). Use a smaller tile."
        )
    return height, width


@dataclass(frozen=True)
class Grid:
    """A grid of windows over a scene, numbered by rows. The last row and column take the rest."""

    scene: Shape
    step: Shape
    counts: Shape

    @classmethod
    def of_tiles(cls, scene: Shape, tile: Shape) -> "Grid":
        """Tiles of the given size. A remainder under half a tile joins its neighbour."""
        rows, cols = (max(1, (n + size // 2) // size) for n, size in zip(scene, tile, strict=True))
        return cls(scene, tile, (rows, cols))

    def grouped(self, by: Shape) -> "Grid":
        """The coarser grid whose windows each hold `by` (rows, columns) of these."""
        step = (self.step[0] * by[0], self.step[1] * by[1])
        counts = (math.ceil(self.counts[0] / by[0]), math.ceil(self.counts[1] / by[1]))
        return Grid(self.scene, step, counts)

    def __len__(self) -> int:
        return self.counts[0] * self.counts[1]

    def __getitem__(self, index: int) -> Window:
        if not 0 <= index < len(self):
            raise IndexError(index)
        line, column = divmod(index, self.counts[1])
        row, col = line * self.step[0], column * self.step[1]
        height = self.scene[0] - row if line == self.counts[0] - 1 else self.step[0]
        width = self.scene[1] - col if column == self.counts[1] - 1 else self.step[1]
        return Window(row, col, height, width)

    def __iter__(self) -> Iterator[Window]:
        return (self[index] for index in range(len(self)))

    def index_at(self, row: int, col: int) -> int:
        """The window that holds a pixel."""
        line = min(row // self.step[0], self.counts[0] - 1)
        return line * self.counts[1] + min(col // self.step[1], self.counts[1] - 1)

    def touching(self, window: Window) -> list[int]:
        """The windows that share a pixel with `window`."""
        across = self.counts[1]
        top, left = divmod(self.index_at(window.row, window.col), across)
        last = self.index_at(window.row + window.height - 1, window.col + window.width - 1)
        bottom, right = divmod(last, across)
        return [y * across + x for y in range(top, bottom + 1) for x in range(left, right + 1)]

    @property
    def largest(self) -> int:
        """The most pixels in one window."""
        first, last = self[0], self[len(self) - 1]
        return max(first.height, last.height) * max(first.width, last.width)


@dataclass(frozen=True)
class Layout:
    """A scene's tiles and blocks. They never depend on the workers, so any cluster can resume."""

    tiles: Grid
    blocks: Grid

    @classmethod
    def of(cls, sizes: Mapping[str, Sequence[int]]) -> "Layout":
        """The inverse of `sizes`."""
        scene, tile, block = ((sizes[n][0], sizes[n][1]) for n in ("scene", "tile", "block"))
        tiles = Grid.of_tiles(scene, tile)
        return cls(tiles, tiles.grouped((block[0] // tile[0], block[1] // tile[1])))

    def sizes(self) -> dict[str, list[int]]:
        """The grids as a store's attributes hold them."""
        sizes = {"scene": self.scene, "tile": self.tiles.step, "block": self.blocks.step}
        return {name: list(size) for name, size in sizes.items()}

    @property
    def scene(self) -> Shape:
        return self.tiles.scene

    def tiles_of(self, block: int) -> dict[int, Window]:
        """A block's tiles by number."""
        return {tile: self.tiles[tile] for tile in self.tiles.touching(self.blocks[block])}


def equal_windows(scene: Shape, counts: Shape) -> Iterator[Window]:
    """`counts` (rows, columns) windows that cover a scene, with sides that differ by at most 1."""
    rows, cols = (
        [size * i // n for i in range(n + 1)] for size, n in zip(scene, counts, strict=True)
    )
    for (top, bottom), (left, right) in product(pairwise(rows), pairwise(cols)):
        yield Window(top, left, bottom - top, right - left)
