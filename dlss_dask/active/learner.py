"""The scene-wide strategy: from chosen nodes to pixels, and from answers to a map."""

from dataclasses import dataclass

import numpy as np

from dlss_dask.active.field import Field
from dlss_dask.scene.landmarks import Nodes
from dlss_dask.scene.painting import Painter


def room_in(nodes: Nodes, node_map: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """How many allowed pixels each node has in a window."""
    found = nodes.index[node_map[allowed]]
    return np.bincount(found[found >= 0], minlength=len(nodes.means))


def typical_pixel(
    nodes: Nodes, node: int, features: np.ndarray, node_map: np.ndarray, allowed: np.ndarray
) -> tuple[int, int]:
    """The allowed pixel of a window that is most like its node."""
    rows, cols = np.nonzero(allowed & (nodes.index[node_map] == node))
    best = np.square(features[rows, cols] - nodes.means[node]).sum(axis=1).argmin()
    return int(rows[best]), int(cols[best])


@dataclass(frozen=True)
class Lesson:
    """What the answers teach: a painter, and the map value of each of its labels."""

    painter: Painter
    values: np.ndarray

    @classmethod
    def of(cls, field: Field, answered: np.ndarray, values: np.ndarray) -> "Lesson":
        """From each answer's node and its class's value in the map."""
        known, classes = np.unique(values, return_inverse=True)
        won, node_classes = np.unique(
            field.scores(answered, classes).argmax(axis=1), return_inverse=True
        )
        painter = Painter.of(field.nodes, node_classes, np.ones(node_classes.size))
        return cls(painter, np.concatenate([[0], known[won]]))
