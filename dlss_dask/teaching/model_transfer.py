"""Model transfer: what `apply` takes from the source store and puts into the target store."""

from dataclasses import dataclass, replace

import numpy as np

from dlss_dask.active.examples import MAX_EXAMPLES, Examples, stratified_order
from dlss_dask.active.novelty import NOVEL
from dlss_dask.engine.workspace import Workspace
from dlss_dask.scene.transfer.source_model import SourceModel
from dlss_dask.store.answers.answer_log import APPLY, AnswerLog
from dlss_dask.store.answers.class_registry import TaughtClass
from dlss_dask.store.answers.replay import replay
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.class_edits import LegendEditor
from dlss_dask.teaching.library_examples import live_bands
from dlss_dask.teaching.pool import ClusterCounts
from dlss_dask.teaching.source_examples import PHASE, SourceExamples

_REFERENCE_PIXELS = 600  # they set the novelty scale, and stand for an untaught store's clusters
_CLUSTER_WEIGHT = 0.1  # of each of those, so that an answer in the target scene overrules them
_MAX_NODES, _MAX_TAUGHT = 8000, 2000


@dataclass(frozen=True)
class TransferredModel:
    """A source store's scene-wide model, with its classes and training examples."""

    source_model: SourceModel
    classes: list[TaughtClass]
    source_examples: SourceExamples
    """Still in the source store's MNF, and without `keys`."""
    context: bool

    @classmethod
    def of(cls, result: Result) -> "TransferredModel":
        scene = AnsweredScene(result)
        source_model, answers = SourceModel.of(scene.space, live_bands(result)), scene.log.read()
        pixels = ClusterCounts.of(result).draw(_REFERENCE_PIXELS, 0)
        reference, examples = scene.reader.descriptors(pixels), scene.training(answers).examples
        classes, taught = answers.legend_classes(examples.values.tolist()), bool(len(examples))
        if not taught:
            values = scene.reader.sample("labels", pixels)
            examples = Examples.of_points(reference, values)
            examples = replace(examples, weights=_CLUSTER_WEIGHT * examples.weights)
            classes = [TaughtClass("", *one[:3]) for one in result.classes("labels")]
        kept = stratified_order(examples.values, examples.groups)[:MAX_EXAMPLES]
        examples = examples[np.sort(kept)]
        means, sizes = source_model.nodes.means, source_model.nodes.pixels
        if fit := scene.fit(answers):  # ground that the source shows, but was not taught, is novel
            novelty = fit.model.detector.novelty(reference)
            reference = reference[novelty <= max(NOVEL, novelty.min())]
        features = reference.features[:_REFERENCE_PIXELS]
        if earlier := scene.source_examples:
            step = 1 + (len(means) + len(earlier.means)) // _MAX_NODES
            means = np.concatenate([means, earlier.means])[::step]
            sizes = np.concatenate([sizes, earlier.pixels])[::step]
            features = earlier.ordinary
        if earlier or answers.libraries:  # its own nodes may show few of its classes
            taught_features = examples.descriptors.features[:: 1 + len(examples) // _MAX_TAUGHT, 1]
            source_model = replace(source_model, taught=taught_features)
        rows = np.searchsorted([one.value for one in classes], examples.values)
        own = (examples.descriptors.features, rows, examples.weights, examples.groups)
        keys = np.zeros(0, str)
        stored = SourceExamples(*own, keys, np.array(not taught), features, means, sizes)
        return cls(source_model, classes, stored, answers.context)

    def made(self, target: Result) -> bool:
        """Whether version 0.2 made `target` from these same classes and training pixels.

        Its digest covered their descriptors, which have changed since.
        """
        space, ours = Workspace.of(target), self.source_examples
        if not (self.context and space.done(PHASE)):
            return False
        theirs, batches = SourceExamples(**space.load(PHASE)), AnswerLog(target).read().log
        declared = [batch for batch in batches if batch.content.get("source") == APPLY]
        legend = {(one.name, one.color) for one in replay(declared, target.window).registry}
        own = self.source_model.to_target(space, ours.features[:, 0])
        return (
            legend.issuperset((one.name, one.color) for one in self.classes)
            and np.array_equal(theirs.classes, ours.classes)
            and np.allclose(theirs.features[:, 0], own, rtol=0.01, atol=0.01)
        )

    def write_to(self, attrs: dict[str, object], space: Workspace) -> None:
        """Declare the legend in the target's answers, and save the examples in its features."""
        if space.done(PHASE):
            return
        space.check_lease()
        log = AnswerLog(Result(space.store, attrs))
        editor = LegendEditor(log.read())
        keys = [one.key for one in editor.import_classes(self.classes)]
        editor.commit(log, source=APPLY)
        log.set_context(self.context)
        source_examples, to_target = self.source_examples, self.source_model.to_target
        replace(
            source_examples,
            keys=np.array(keys),
            features=to_target(space, source_examples.features),
            ordinary=to_target(space, source_examples.ordinary),
            means=to_target(space, source_examples.means),
        ).save(space)
