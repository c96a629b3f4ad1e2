"""The pixels that the learner is trained on, and how much each counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dlss_dask.active.views import Views

MOST_EXAMPLES = 12_000  # more change the map by less than a part in a thousand
_SAMPLED = 4.0  # times the root of a patch's size: its pixels are much alike
_WORTH = 3.0  # times the fourth root of its size, in answers: 10⁵ pixels are worth 53 points


@dataclass(frozen=True)
class Examples:
    """One row per pixel."""

    views: Views
    values: np.ndarray
    """The class's value in the map."""
    weights: np.ndarray
    """1 for a pixel that was answered by itself."""
    groups: np.ndarray
    """Pixels that stand or fall together, such as a polygon's, share a number."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> "Examples":
        return Examples(self.views[rows], self.values[rows], self.weights[rows], self.groups[rows])

    @classmethod
    def of_points(cls, views: Views, values: np.ndarray) -> "Examples":
        return cls(views, values, np.ones(len(values)), np.arange(len(values)))

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        firsts = np.cumsum([0, *(part.groups.max(initial=-1) + 1 for part in parts[:-1])])
        return cls(
            Views.joined([part.views for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate(
                [part.groups + first for part, first in zip(parts, firsts, strict=True)]
            ),
        )


def patch_shares(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For answered patches of these sizes: how many pixels to sample, and their worth together."""
    return np.minimum(pixels, _SAMPLED * pixels**0.5), np.minimum(pixels, _WORTH * pixels**0.25)


def ranks(keys: np.ndarray) -> np.ndarray:
    """Each row's place among those with its key, from 0."""
    order, found = np.argsort(keys, kind="stable"), np.empty(len(keys), int)
    found[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return found


def in_turn(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """An order of the rows whose start holds every class and group, small ones above all."""
    order = np.random.default_rng(0).permutation(len(values))
    order = order[np.argsort(ranks(groups[order]), kind="stable")]
    _, classes, sizes = np.unique(values[order], return_inverse=True, return_counts=True)
    return order[np.argsort(ranks(classes) / np.sqrt(sizes[classes]), kind="stable")]
