"""Gathers what a store can hand on, and puts it into the store that `apply` makes."""

from dataclasses import dataclass, replace

import numpy as np

from dlss_dask.active.examples import MOST_EXAMPLES, Examples, in_turn
from dlss_dask.engine.workspace import Workspace
from dlss_dask.scene.transfer.band_resampling import Bands
from dlss_dask.scene.transfer.source_model import SourceModel
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.answers.class_registry import TaughtClass
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.class_edits import Editor
from dlss_dask.teaching.pool import ClusterCounts
from dlss_dask.teaching.source_examples import PHASE, SourceExamples

_ORDINARY = 600  # pixels; they also stand for the clusters of an untaught store
_CLUSTER_WEIGHT = 0.1  # of each of those, so that an answer in the new scene overrules them
_MOST_NODES = 8000


@dataclass(frozen=True)
class TransferredModel:
    precedent: SourceModel
    classes: list[TaughtClass]
    heritage: SourceExamples
    """Still in the old store's projection, and without `keys`."""

    @classmethod
    def of(cls, result: Result) -> "TransferredModel":
        scene, store = AnsweredScene(result), result.store
        wavelengths = store.read("wavelength") if "wavelength" in result.attrs["arrays"] else None
        bands = Bands(store.read("band"), result.attrs["input_shape"][2], wavelengths)
        precedent, answers = SourceModel.of(scene.space, bands), scene.log.read()
        pixels = ClusterCounts(result.blocks, lambda at: store.read("labels", at)).draw(
            _ORDINARY, 0
        )
        ordinary, examples = scene.viewer.views(pixels), scene.training(answers).examples
        classes, taught = answers.listed(examples.values.tolist()), bool(len(examples))
        if not taught:
            values = scene.viewer.sample("labels", pixels)
            examples = Examples.of_points(ordinary, values)
            examples = replace(examples, weights=_CLUSTER_WEIGHT * examples.weights)
            classes = [TaughtClass("", *one[:3]) for one in result.classes("labels")]
        examples = examples[np.sort(in_turn(examples.values, examples.groups)[:MOST_EXAMPLES])]
        means, sizes = precedent.nodes.means, precedent.nodes.pixels
        features = ordinary.features[:_ORDINARY]
        if earlier := scene.inheritance:
            step = 1 + (len(means) + len(earlier.means)) // _MOST_NODES
            means = np.concatenate([means, earlier.means])[::step]
            sizes = np.concatenate([sizes, earlier.pixels])[::step]
            features = earlier.ordinary
        rows = np.searchsorted([one.value for one in classes], examples.values)
        own = (examples.views.features, rows, examples.weights, examples.groups, np.zeros(0, str))
        return cls(
            precedent, classes, SourceExamples(*own, np.array(not taught), features, means, sizes)
        )

    def hand_over(self, attrs: dict[str, object], space: Workspace) -> None:
        """Declare the legend in the new store's answers, and save the examples in its features."""
        if space.done(PHASE):
            return
        space.check_lease()
        log = AnswerLog(Result(space.store, attrs))
        editor = Editor(log.read())
        keys = [one.key for one in editor.adopt(self.classes)]
        editor.store_in(log, source="apply")
        heritage, carried = self.heritage, self.precedent.carried
        replace(
            heritage,
            keys=np.array(keys),
            features=carried(space, heritage.features),
            ordinary=carried(space, heritage.ordinary),
            means=carried(space, heritage.means),
        ).save(space)
