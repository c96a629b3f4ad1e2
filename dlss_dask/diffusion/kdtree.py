"""A balanced k-d tree in flat arrays: node n has the children 2n + 1 and 2n + 2."""

import numpy as np

from dlss_dask.compiled import kernel


@kernel
def _split(order: np.ndarray, keys: np.ndarray, middle: int) -> None:
    """Rearrange `order` so that its first `middle` entries have the smallest keys."""
    left, right = 0, order.size - 1
    while left < right:
        pivot = keys[order[(left + right) // 2]]
        up, down = left, right
        while up <= down:
            while keys[order[up]] < pivot:
                up += 1
            while keys[order[down]] > pivot:
                down -= 1
            if up <= down:
                order[up], order[down] = order[down], order[up]
                up += 1
                down -= 1
        if down < middle:
            left = up
        if middle < up:
            right = down


@kernel
def build_tree(
    points: np.ndarray, leaf_size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Halve the points along their widest axis until at most `leaf_size` (≥ 2) are left.

    Returns the points' order, and for each node its span in that order and the lower and upper
    corner of its box. The last `nodes // 2 + 1` nodes are the leaves.
    """
    leaves = 1
    while leaves * leaf_size < len(points):
        leaves *= 2
    order = np.arange(len(points))
    spans = np.empty((2 * leaves - 1, 2), np.int64)
    low = np.full((len(spans), points.shape[1]), np.inf)
    high = np.full((len(spans), points.shape[1]), -np.inf)
    spans[0, 0], spans[0, 1] = 0, len(points)
    for node in range(len(spans)):
        start, stop = spans[node, 0], spans[node, 1]
        for place in range(start, stop):
            for axis in range(points.shape[1]):
                low[node, axis] = min(low[node, axis], points[order[place], axis])
                high[node, axis] = max(high[node, axis], points[order[place], axis])
        if node < leaves - 1:
            half = (stop - start) // 2
            _split(order[start:stop], points[:, np.argmax(high[node] - low[node])], half)
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = start, start + half
            spans[2 * node + 2, 0], spans[2 * node + 2, 1] = start + half, stop
    return order, spans, low, high


@kernel
def box_distance(
    points: np.ndarray, row: int, low: np.ndarray, high: np.ndarray, node: int
) -> float:
    """The squared distance from a point to a node's box."""
    total = 0.0
    for axis in range(points.shape[1]):
        gap = max(low[node, axis] - points[row, axis], points[row, axis] - high[node, axis], 0.0)
        total += gap * gap
    return total
