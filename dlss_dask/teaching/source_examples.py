"""What a store made by `apply` keeps of the store that it came from."""

from dataclasses import asdict, dataclass

import numpy as np

from dlss_dask.active.examples import Examples
from dlss_dask.active.views import Views
from dlss_dask.engine.workspace import Workspace
from dlss_dask.store.answers.class_registry import ClassRegistry
from dlss_dask.store.result import Result

PHASE = "inherit"


@dataclass(frozen=True)
class SourceExamples:
    """All features are in the new store's projection, so the old store is never needed again."""

    features: np.ndarray
    classes: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    """The examples, with each one's class as a row of `keys`."""
    keys: np.ndarray
    """The classes in the new store's answers, where they can be renamed, merged and deleted."""
    from_clusters: np.ndarray
    """Whether the old store was untaught, so that `keys` follow the values of `labels`."""
    ordinary: np.ndarray
    """The views' features of some pixels of the old scene: what is not novel."""
    means: np.ndarray
    pixels: np.ndarray
    """The old scene's nodes, whose spread the learner keeps to."""

    @classmethod
    def of(cls, result: Result) -> "SourceExamples | None":
        return cls(**Workspace.of(result).load(PHASE)) if result.attrs.get("applied") else None

    def save(self, space: Workspace) -> None:
        space.save(PHASE, 0, **asdict(self))

    def values(self, register: ClassRegistry) -> np.ndarray:
        """The present value of each of `keys`; 0 if that class was deleted."""
        return np.array(
            [one.value if (one := register.get(key)) else 0 for key in self.keys.tolist()]
        )

    def examples(self, register: ClassRegistry, axes: int) -> Examples:
        """They lie on no node of this scene's graph, which has so many `axes`."""
        values, views = self.values(register)[self.classes], off_the_graph(self.features, axes)
        return Examples(views, values, self.weights, self.groups)[values > 0]


def off_the_graph(features: np.ndarray, axes: int) -> Views:
    return Views(features, np.zeros((len(features), axes), np.float32))
