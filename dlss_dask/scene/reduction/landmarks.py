"""Landmarks cap the scene-wide step: each superpixel joins its nearest, which becomes a graph node.

In a small scene every superpixel is a landmark. In a large one they are a random sample,
and the superpixels that lie furthest from that sample, which is how a rare material survives.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dlss_dask.compiled import kernel
from dlss_dask.scene.preprocessing.mnf import tile_random
from dlss_dask.scene.reduction.nearest import nearest_rows
from dlss_dask.scene.reduction.superpixels import SUPERPIXEL_SIZE, Superpixels, squared_distance
from dlss_dask.tiling import Grid

SAMPLED = 4000  # more nodes cost time and gain no accuracy
OUTLYING = 400  # room for rare materials beside the spikes that also lie far out
_OUTLYING_PER_TILE = 8  # a rare patch in a tile is a few superpixels
_CONTACT_PIXELS = 2**20  # this many show which nodes touch
_STAGE = 8192
"""Outlying candidates are cut back to `OUTLYING` whenever this many have gathered."""


@kernel
def _narrow_gaps(points: np.ndarray, gaps: np.ndarray, picked: int) -> None:
    for row in range(gaps.size):
        squared = squared_distance(points, row, picked)
        if squared < gaps[row]:
            gaps[row] = squared


def _farthest_points(points: np.ndarray, covered: np.ndarray, count: int) -> np.ndarray:
    """Farthest-point sampling: pick those furthest from what is covered or picked."""
    gaps = np.square(points - covered[nearest_rows(points, covered)]).sum(axis=1)
    picked = np.zeros(len(points), bool)
    for _ in range(min(count, len(points))):
        best = int(gaps.argmax())
        if gaps[best] <= 0:
            break
        picked[best] = True
        _narrow_gaps(points, gaps, best)
    return points[picked]


def landmark_candidates(
    superpixels: Superpixels, tiles: Grid, tile: int
) -> tuple[np.ndarray, np.ndarray]:
    """A tile's share of the sample, and its most outlying superpixels."""
    random, means = tile_random(tile), superpixels.means
    chance = SAMPLED * SUPERPIXEL_SIZE / math.prod(tiles.scene)
    if chance > 1:  # tiny tiles have more superpixels than their pixels suggest
        chance *= superpixels.pixels.sum() / SUPERPIXEL_SIZE / max(len(means), 1)
    else:
        chance *= min(1, math.prod(tiles[tile].shape) / SUPERPIXEL_SIZE / max(len(means), 1))
    sampled = random.random(len(means)) < chance
    if sampled.all():
        return means, means[:0]
    origin = np.zeros((1, means.shape[1]), np.float32)
    covered = np.concatenate([origin, means[sampled]])
    return means[sampled], _farthest_points(means[~sampled], covered, _OUTLYING_PER_TILE)


def choose_landmarks(sampled: Iterable[np.ndarray], outlying: Iterable[np.ndarray]) -> np.ndarray:
    """The scene's landmarks, from every tile's `landmark_candidates` in the order of the tiles."""
    covered = np.concatenate(list(sampled))
    pool, gathered = [covered[:0]], 0
    for points in outlying:
        if not len(covered):
            covered = points[:1]
        pool.append(points)
        gathered += len(points)
        if gathered >= _STAGE:
            pool, gathered = [_farthest_points(np.concatenate(pool), covered, OUTLYING)], 0
    if len(covered):
        covered = np.concatenate(
            [covered, _farthest_points(np.concatenate(pool), covered, OUTLYING)]
        )
    return covered[np.sort(np.unique(covered, axis=0, return_index=True)[1])]


def assign_nodes(superpixels: Superpixels, landmarks: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Each superpixel's node, counted from 1, with a 0 in front for nodata.

    Adds the superpixels to `totals`, which has a row of (superpixels, pixels) per landmark.
    """
    nodes = nearest_rows(superpixels.means, landmarks)
    np.add.at(totals, nodes, np.column_stack([np.ones_like(nodes), superpixels.pixels]))
    return np.concatenate([[0], nodes + 1]).astype(np.uint16)


@dataclass(frozen=True)
class Nodes:
    """The graph's nodes: the landmarks, with their sizes and which of them touch."""

    means: np.ndarray
    pixels: np.ndarray
    regions: np.ndarray
    """How many superpixels each has."""
    pairs: np.ndarray
    """(pair, 2): the nodes that touch somewhere."""
    contacts: np.ndarray
    """How much each pair touches."""
    index: np.ndarray
    """From a value in the node map to a row here; -1 for nodata."""

    @classmethod
    def of(
        cls,
        landmarks: np.ndarray,
        totals: np.ndarray,
        node_maps: Iterable[tuple[np.ndarray, tuple[int, int]]],
    ) -> "Nodes":
        """From the summed `totals` and, for `_contacts`, the node maps of some or all tiles."""
        used = totals[:, 0] > 0
        index = np.concatenate([[-1], np.where(used, np.cumsum(used) - 1, -1)])
        totals = totals[used]
        found = [_contacts(*tile) for tile in node_maps]
        codes, groups = np.unique(np.concatenate([c for c, _ in found]), return_inverse=True)
        contacts = np.bincount(groups, np.concatenate([weight for _, weight in found]))
        pairs = index[np.column_stack([codes >> 16, codes & 0xFFFF])]
        return cls(landmarks[used], totals[:, 1], totals[:, 0], pairs, contacts, index)

    @property
    def steps(self) -> np.ndarray:
        """(pair, feature): the differences between the nodes that touch."""
        return np.subtract(*self.means[self.pairs.T], dtype=float)

    def contacts_between(self, classes: np.ndarray) -> np.ndarray:
        """(class, class), symmetric: how much the nodes of two classes touch."""
        count, (one, two) = classes.max() + 1, classes[self.pairs.T]
        half = np.bincount(one * count + two, self.contacts, count**2).reshape(count, count)
        return np.asarray(half + half.T)

    def only(self, kept: np.ndarray) -> "Nodes":
        """The nodes in a mask. The others count as nodata."""
        rows = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        inside = kept[self.pairs].all(axis=1)
        touching = rows[self.pairs[inside]], self.contacts[inside]
        sizes = self.pixels[kept], self.regions[kept]
        return Nodes(self.means[kept], *sizes, *touching, rows[self.index])


def _contacts(node_map: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The touching nodes of a tile of `shape`, and the root of each border's length.

    `node_map` reaches one pixel into the tiles below and to the right, where there are any.
    """
    image = node_map.astype(np.int64)
    rows, cols = image[: shape[0]], image[:, : shape[1]]
    one = np.concatenate([rows[:, :-1].ravel(), cols[:-1].ravel()])
    two = np.concatenate([rows[:, 1:].ravel(), cols[1:].ravel()])
    low, high = np.minimum(one, two), np.maximum(one, two)
    codes, lengths = np.unique((low << 16 | high)[(low > 0) & (low < high)], return_counts=True)
    return codes, np.sqrt(lengths)


def contact_tiles(tiles: Grid) -> list[int]:
    """The tiles whose contacts are counted: all, up to a million pixels' worth."""
    most = max(1, _CONTACT_PIXELS // math.prod(tiles.step))
    if len(tiles) <= 1.5 * most:
        return list(range(len(tiles)))
    return np.sort(np.random.default_rng(0).choice(len(tiles), most, replace=False)).tolist()
