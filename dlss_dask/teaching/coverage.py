"""Whether the answers reach far enough for a taught map to be believed."""

import numpy as np

from dlss_dask.readers.subset import ranges_text
from dlss_dask.store.result import Result
from dlss_dask.teaching.training import Training

_UNCOVERED_SHARE = 0.2  # small clusters without an answer are mostly shades of a taught class


def coverage_warning(result: Result, training: Training) -> str | None:
    """What an analyst must know before using the map, if anything."""
    if np.unique(training.examples.values).size < 2:
        return (
            "The answers hold only one class, so taught_labels gives it to the whole scene. Answer "
            "for the other classes before you use the map."
        )
    if result.attrs.get("applied"):  # `novelty` tells what its answers do not cover
        return None
    clusters = result.classes("labels")
    bare = [one for one in clusters if one.value not in training.clusters]
    share = sum(one.pixels or 0 for one in bare) / sum(one.pixels or 0 for one in clusters)
    if share < _UNCOVERED_SHARE:
        return None
    return (
        f"No answer lies in cluster(s) {ranges_text([one.value for one in bare])} of labels, "
        f"{share:.0%} of the scene. They get the nearest class, which may be wrong: run `ask`."
    )
