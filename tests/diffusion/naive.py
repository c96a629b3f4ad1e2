"""The paper's equations with dense matrices and plain loops, to check the fast code against."""

from collections import Counter

import numpy as np
from scipy.spatial.distance import cdist


def random_walk(points, k, sigma):
    """P and its stationary distribution."""
    squared = cdist(points, points, "sqeuclidean")
    weights = np.zeros_like(squared)
    for i, row in enumerate(squared):
        nearest = np.argsort(row)[1 : k + 1]
        weights[i, nearest] = np.exp(-row[nearest] / sigma**2)
    weights = np.maximum(weights, weights.T)
    degrees = weights.sum(axis=1)
    return weights / degrees[:, None], degrees / degrees.sum()


def diffusion_distances(walk, stationary, time):
    """Equation 2, by matrix powers."""
    rows = np.linalg.matrix_power(walk, time) / np.sqrt(stationary)
    return cdist(rows, rows)


def density(points, k):
    distances = cdist(points, points)
    bandwidth = distances.sum() / (len(points) * (len(points) - 1)) / 20
    p = np.exp(-((np.sort(distances)[:, 1 : k + 1] / bandwidth) ** 2)).sum(axis=1)
    return p / p.sum()


def parents_and_scores(p, distances):
    order = np.argsort(-p, kind="stable")
    parent, rho = np.full(len(p), order[0]), np.full(len(p), distances[order[0]].max())
    for rank in range(1, len(p)):
        point, denser = order[rank], order[:rank]
        parent[point] = denser[distances[point, denser].argmin()]
        rho[point] = distances[point, parent[point]]
    return order, parent, p * rho / rho.max()


def label(order, parent, modes, shape, radius, everyone_votes):
    labels = np.zeros(len(order), int)
    labels[modes] = np.arange(1, len(modes) + 1)
    places = np.argwhere(np.ones(shape))

    def consensus(point):
        near = np.abs(places - places[point]).max(axis=1) <= radius
        near[point] = False
        votes = Counter(vote for vote in labels[near] if vote or everyone_votes)
        return next((vote for vote, n in votes.items() if n > votes.total() / 2), 0)

    for point in order:
        if not labels[point] and consensus(point) in (0, labels[parent[point]]):
            labels[point] = labels[parent[point]]
    for point in order:
        labels[point] = labels[point] or consensus(point) or labels[parent[point]]
    return labels.reshape(shape)
