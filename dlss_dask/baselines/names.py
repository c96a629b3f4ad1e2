"""The methods' names, kept apart from their code, which is slow to import."""

NAMES = (
    "kmeans", "pca-kmeans", "ica-kmeans", "rp-kmeans", "dbscan", "spectral", "gmm", "smce", "hnmf",
    "fms", "fsfdpc", "dl", "dlss", "scene",
)  # fmt: skip

TUNED_ON_TRUTH = ("dbscan", "fms")
"""As in the paper, these report the best of a grid of settings."""
