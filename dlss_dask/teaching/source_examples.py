"""What a store made by `apply` keeps of its source store."""

from dataclasses import asdict, dataclass

import numpy as np

from dlss_dask.active.descriptors import Descriptors
from dlss_dask.active.examples import Examples
from dlss_dask.engine.workspace import Workspace
from dlss_dask.store.answers.class_registry import ClassRegistry
from dlss_dask.store.result import Result

PHASE = "inherit"


@dataclass(frozen=True)
class SourceExamples:
    """The source scene's training examples, which the target store keeps under these field names.

    All features are in the target's MNF, so the source store is never needed again.
    """

    features: np.ndarray
    classes: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    """The examples, with each one's class as a row of `keys`."""
    keys: np.ndarray
    """The classes in the target's answers, where they can be renamed, merged and deleted."""
    from_clusters: np.ndarray
    """Whether the source store was untaught, so that `keys` follow the values of `labels`."""
    ordinary: np.ndarray
    """The descriptors' features of some pixels of the source scene: what is not novel."""
    means: np.ndarray
    pixels: np.ndarray
    """The source scene's nodes, to which the scaler is fitted."""

    @classmethod
    def of(cls, result: Result) -> "SourceExamples | None":
        return cls(**Workspace.of(result).load(PHASE)) if result.attrs.get("applied") else None

    def save(self, space: Workspace) -> None:
        space.save(PHASE, 0, **asdict(self))

    def values(self, register: ClassRegistry) -> np.ndarray:
        """The present value of each of `keys`; 0 if that class was deleted."""
        classes = map(register.get, self.keys.tolist())
        return np.array([one.value if one else 0 for one in classes])

    def examples(self, register: ClassRegistry, axes: int) -> Examples:
        values = self.values(register)[self.classes]
        descriptors = Descriptors.off_graph(self.features, axes)
        return Examples(descriptors, values, self.weights, self.groups)[values > 0]
