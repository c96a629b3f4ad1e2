"""A balanced k-d tree in flat arrays: node n has the children 2n + 1 and 2n + 2."""

import numpy as np

from dlss_dask.compiled import inner_kernel, kernel


@kernel
def _fill_tree(
    points: np.ndarray,
    step: int,
    order: np.ndarray,
    spans: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    keys: np.ndarray,
) -> None:
    for node in range(spans.shape[0]):
        start, stop = spans[node, 0], spans[node, 1]
        widest, width = 0, 0.0
        for axis in range(points.shape[1]):
            least, most = np.inf, -np.inf
            for place in range(start, stop):
                value = points[np.uint64(order[np.uint64(place)]), axis]
                least, most = value if value < least else least, value if value > most else most
            low[node, axis], high[node, axis] = least, most
            if most - least > width:
                widest, width = axis, most - least
        if 2 * node + 1 >= spans.shape[0]:
            continue
        middle = start + (stop - start + step) // (2 * step) * step
        spans[2 * node + 1, 0], spans[2 * node + 1, 1] = start, middle
        spans[2 * node + 2, 0], spans[2 * node + 2, 1] = middle, stop
        for place in range(start, stop):
            keys[place] = points[order[place], widest]
        left, right = start, stop - 1
        while left < right:  # quickselect
            pivot, up, down = keys[(left + right) >> 1], left, right
            while up <= down:
                while keys[up] < pivot:
                    up += 1
                while keys[down] > pivot:
                    down -= 1
                if up <= down:
                    order[up], order[down] = order[down], order[up]
                    keys[up], keys[down] = keys[down], keys[up]
                    up, down = up + 1, down - 1
            left, right = up if down < middle else left, down if middle < up else right


def build_tree(
    points: np.ndarray, leaf_size: int, step: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Halve float64 points along their widest axis until at most `leaf_size` (≥ 2) are left.

    Returns the points' order, and for each node its span in that order and the lower and upper
    corner of its box. The last `nodes // 2 + 1` nodes are the leaves. Spans start at multiples of
    `step`, which may leave some leaves empty.
    """
    leaves = 1
    while leaves * leaf_size < len(points):
        leaves *= 2
    order, spans = np.arange(len(points)), np.empty((2 * leaves - 1, 2), np.int64)
    low, high = np.empty((2, len(spans), points.shape[1]))
    spans[0] = 0, len(points)
    _fill_tree(points, step, order, spans, low, high, np.empty(len(points)))
    return order, spans, low, high


@inner_kernel
def box_distance(
    points: np.ndarray, row: int, low: np.ndarray, high: np.ndarray, node: int
) -> float:
    """The squared distance from a point to a node's box."""
    total = 0.0
    for axis in range(points.shape[1]):
        under, over = low[node, axis] - points[row, axis], points[row, axis] - high[node, axis]
        gap = under if under > over else over
        gap = gap if gap > 0 else 0.0
        total += gap * gap
    return total
