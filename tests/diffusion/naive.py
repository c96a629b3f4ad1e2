"""The paper's equations with dense matrices and plain loops, to check the fast code against."""

from collections import Counter

import numpy as np
from scipy import ndimage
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


def allowed_labels(spectral):
    """The set of labels that each pixel of DL's map may get."""
    classes, square = set(spectral.ravel()), np.ones((3, 3))
    specks, mixed = np.zeros(spectral.shape, bool), {own: {own} for own in classes}
    for own in classes:
        pieces, count = ndimage.label(spectral == own, square)
        for piece in (pieces == number for number in range(1, count + 1)):
            if piece.sum() == piece[1:-1, 1:-1].sum() <= 3:
                specks |= piece
                for other in spectral[ndimage.binary_dilation(piece, square)]:
                    mixed[own].add(other)
                    mixed[other].add(own)
    if specks.mean() >= 0.5:
        specks[:] = False
    if all(specks[spectral == own].mean() <= 0.02 for own in classes):
        mixed = {own: {own} for own in classes}
    return [classes if specks[at] else mixed[own] for at, own in np.ndenumerate(spectral)]


def label(order, parent, modes, shape, radius, everyone_votes):
    labels = np.zeros(len(order), int)
    labels[modes] = np.arange(1, len(modes) + 1)
    places = np.argwhere(np.ones(shape))
    spectral = labels.copy()
    for point in order:
        spectral[point] = spectral[point] or spectral[parent[point]]
    allowed = allowed_labels(spectral.reshape(shape))

    def held(point, wanted, otherwise):
        return wanted if everyone_votes or wanted in allowed[point] else otherwise

    def inherited(point):
        return held(point, labels[parent[point]], spectral[point])

    def consensus(point):
        near = np.abs(places - places[point]).max(axis=1) <= radius
        near[point] = False
        votes = Counter(vote for vote in labels[near] if vote or everyone_votes)
        return held(point, next((vote for vote, n in votes.items() if n > votes.total() / 2), 0), 0)

    for point in order:
        ready = labels[parent[point]] and not labels[point]
        if ready and consensus(point) in (0, inherited(point)):
            labels[point] = inherited(point)
    for point in order:
        labels[point] = labels[point] or consensus(point) or inherited(point)
    return labels.reshape(shape)
