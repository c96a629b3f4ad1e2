"""The Processing algorithms. Each turns its form into `dlss-dask` commands."""

from __future__ import annotations

import json
import os
import shlex
import webbrowser
from pathlib import Path
from typing import Any

from qgis.core import (
    Qgis,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
    QgsProcessingUtils,
)

from .command import Cancelled, run
from .layers import (
    ConfidenceStyle,
    check_not_open,
    has_several_layers,
    layer_name,
    own_nodata,
    raster_file,
    save_features,
)

Results = dict[str, Any]
_STYLES: list[ConfidenceStyle] = []
"""QGIS calls them after the algorithm is gone, and does not keep their Python part alive."""


def _options(**options: object) -> list[str]:
    """Those that are set, each as one word, so that no value can be taken for an option."""
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in options.items()
        if value is not None and value is not False and value != ""
    ]


class _Algorithm(QgsProcessingAlgorithm):
    """What the algorithms share. A subclass's docstring is its help."""

    title = ""

    def name(self) -> str:
        return self.title.lower().replace(" ", "")

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        paragraphs = (self.__doc__ or "").split("\n\n")
        return "\n".join(" ".join(paragraph.split()) for paragraph in paragraphs)

    def createInstance(self) -> _Algorithm:
        return type(self)()

    def prepareAlgorithm(
        self, parameters: Results, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> bool:
        for output in self.destinationParameterDefinitions():
            if isinstance(output, QgsProcessingParameterRasterDestination):
                path = parameters.get(output.name())
                if isinstance(path, QgsProcessingOutputLayerDefinition):
                    path = path.sink.valueAsString(context.expressionContext())[0]
                check_not_open(str(path or ""), context.project())
        return True

    def processAlgorithm(
        self, parameters: Results, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> Results:
        self._given, self._context, self._feedback = parameters, context, feedback
        try:
            return self._work()
        except Cancelled:
            context.setLayersToLoadOnCompletion({})
            feedback.pushInfo("Stopped. Answers and finished work are kept in the store.")
            return {}

    def _work(self) -> Results:
        raise NotImplementedError

    def _advanced(self, parameter: QgsProcessingParameterDefinition) -> None:
        parameter.setFlags(parameter.flags() | Qgis.ProcessingParameterFlag.Advanced)
        self.addParameter(parameter)

    def _text(self, name: str) -> str:
        return str(self.parameterAsString(self._given, name, self._context))

    def _flag(self, name: str) -> bool:
        return bool(self.parameterAsBoolean(self._given, name, self._context))

    def _add_further_options(self, example: str) -> None:
        title = f"Further options of the command, such as {example}"
        self._advanced(QgsProcessingParameterString("OPTIONS", title, optional=True))

    def _further_options(self) -> list[str]:
        words = shlex.shlex(self._text("OPTIONS"), posix=True)
        words.whitespace_split, words.commenters, words.escape = True, "", ""  # Windows paths
        try:
            return list(words)
        except ValueError:
            raise QgsProcessingException("The further options lack a closing quote.") from None

    def _run(self, command: str, options: list[str], *paths: str) -> str:
        return run([command, *options, "--", *paths], self._feedback)

    def _show(self, output: str) -> None:
        self._feedback.pushConsoleInfo(output)

    def _add_store(self, title: str = "Store, the folder that Segment wrote") -> None:
        folder = Qgis.ProcessingFileParameterBehavior.Folder
        self.addParameter(QgsProcessingParameterFile("STORE", title, folder))

    def _new_store(self, name: str) -> str:
        store = str(self.parameterAsFileOutput(self._given, name, self._context))
        if Path(QgsProcessingUtils.tempFolder(self._context)) in Path(store).parents:
            self._feedback.pushWarning(
                "The store is temporary. QGIS deletes it on closing, with all that you teach it."
            )
        return store

    def _scene(self) -> tuple[str, list[str]]:
        """Its path, and the options that read it as QGIS does."""
        layer = self.parameterAsRasterLayer(self._given, "INPUT", self._context)
        path, variable = raster_file(layer)
        return path, _options(variable=variable, nodata=own_nodata(layer))

    def _add_labels(self, noun: str) -> None:
        add, any_table = self.addParameter, [Qgis.ProcessingSourceType.Vector]
        title = f"{noun}: points, lines, polygons or a table"
        add(QgsProcessingParameterFeatureSource("LABELS", title, any_table, optional=True))
        add(QgsProcessingParameterField("FIELD", "Class field", None, "LABELS", optional=True))
        title = "Or a raster of classes"
        add(QgsProcessingParameterRasterLayer("LABEL_RASTER", title, optional=True))

    def _labels(self) -> tuple[str | None, str | None, str | None]:
        """The file of labels, its class field, and its variable."""
        features = self.parameterAsSource(self._given, "LABELS", self._context)
        raster = self.parameterAsRasterLayer(self._given, "LABEL_RASTER", self._context)
        for name, found in (("LABELS", features), ("LABEL_RASTER", raster)):
            if found is None and self._given.get(name):
                raise QgsProcessingException(self.invalidSourceError(self._given, name))
        if features is not None and raster is not None:
            raise QgsProcessingException("Choose features or a raster of classes, not both.")
        if features is not None:
            if has_several_layers(given := self._given["LABELS"]):  # the command chooses, or asks
                return os.path.abspath(given), self._text("FIELD"), None
            copy = save_features(
                features, layer_name(features, given), self._context, self._feedback
            )
            return copy, self._text("FIELD"), None
        path, variable = (None, None) if raster is None else raster_file(raster)
        return path, None, variable

    def _add_maps(self) -> None:
        self._advanced(
            QgsProcessingParameterNumber(
                "MIN_CONFIDENCE",
                "Leave pixels with less confidence unclassified",
                Qgis.ProcessingNumberParameterType.Double,
                optional=True,
                minValue=0,
                maxValue=1,
            )
        )
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Class map"))
        self.addParameter(
            QgsProcessingParameterRasterDestination(
                "CONFIDENCE", "Confidence", optional=True, createByDefault=False
            )
        )

    def _export_maps(self, store: str, name: str | None = None) -> Results:
        """A map and its confidence. By default the taught one, if there is one."""
        given, context = self._given, self._context
        found = {"OUTPUT": self.parameterAsOutputLayer(given, "OUTPUT", context)}
        options = _options(map=name, min_confidence=self._text("MIN_CONFIDENCE"))
        self._run("export", options, store, *found.values())
        if path := self.parameterAsOutputLayer(given, "CONFIDENCE", context):
            maps = [name] if name else json.loads(self._run("info", ["--json"], store))["maps"]
            confidence = "taught_confidence" if "taught_labels" in maps else "confidence"
            self._run("export", _options(map=confidence), store, path)
            found["CONFIDENCE"] = path
            if context.willLoadLayerOnCompletion(path):
                _STYLES.append(ConfidenceStyle())
                context.layerToLoadOnCompletionDetails(path).setPostProcessor(_STYLES[-1])
        self._feedback.setProgress(100)
        return found


class Segment(_Algorithm):
    """Clusters a scene's pixels without any labels.

    The store is a folder that keeps the result and all that you teach it. The other algorithms
    start from it. A run that was cancelled resumes if you give the same store.
    """

    title = "Segment"

    def initAlgorithm(self, config: Results | None = None) -> None:
        add = self.addParameter
        add(QgsProcessingParameterRasterLayer("INPUT", "Scene"))
        title = "Number of classes (not set: automatic)"
        add(QgsProcessingParameterNumber("CLASSES", title, optional=True, minValue=1))
        add(QgsProcessingParameterBoolean("OVERWRITE", "Replace another run in the store", False))
        self._add_further_options("--bands 0-102")
        add(QgsProcessingParameterFolderDestination("STORE", "Store"))
        self._add_maps()

    def _work(self) -> Results:
        (scene, options), store = self._scene(), self._new_store("STORE")
        options += _options(
            classes=self._text("CLASSES")
            and self.parameterAsInt(self._given, "CLASSES", self._context),
            overwrite=self._flag("OVERWRITE"),
            no_tile_labels=True,
        )
        self._show(self._run("segment", options + self._further_options(), scene, store))
        return {"STORE": store, **self._export_maps(store, "labels")}


class Ask(_Algorithm):
    """Makes a layer of the pixels whose answers would help the map most.

    Fill in its field label, leave it blank where you cannot tell, and give the layer to Teach.
    """

    title = "Ask"

    def initAlgorithm(self, config: Results | None = None) -> None:
        self._add_store()
        count = QgsProcessingParameterNumber("COUNT", "Pixels", defaultValue=16, minValue=1)
        self.addParameter(count)
        self._add_further_options("--mask reachable.tif")
        points = Qgis.ProcessingSourceType.VectorPoint
        self.addParameter(QgsProcessingParameterVectorDestination("OUTPUT", "Queries", points))

    def _work(self) -> Results:
        sheet = self.parameterAsOutputLayer(self._given, "OUTPUT", self._context)
        options = _options(count=self.parameterAsInt(self._given, "COUNT", self._context))
        self._show(self._run("ask", options + self._further_options(), self._text("STORE"), sheet))
        return {"OUTPUT": sheet}


class Teach(_Algorithm):
    """Stores training labels, and maps the whole scene with their classes.

    A layer is taken as you see it, with its unsaved edits and its filter. Without one, this loads
    the map of the answers that the store has, such as those from the workbench.
    """

    title = "Teach"

    def initAlgorithm(self, config: Results | None = None) -> None:
        self._add_store()
        self._add_labels("Training labels")
        title = "Replace all that a layer of this name taught before"
        self.addParameter(QgsProcessingParameterBoolean("REPLACE", title, False))
        self._add_further_options("--no-context")
        self._add_maps()

    def _work(self) -> Results:
        store, (labels, field, variable) = self._text("STORE"), self._labels()
        options = _options(field=field or variable, replace=self._flag("REPLACE"))
        paths = filter(None, (store, labels))
        self._show(self._run("teach", options + self._further_options(), *paths))
        return self._export_maps(store)


class Apply(_Algorithm):
    """Maps another scene with a store's classes, into a new store."""

    title = "Apply"

    def initAlgorithm(self, config: Results | None = None) -> None:
        add = self.addParameter
        self._add_store("Store whose classes to use")
        add(QgsProcessingParameterRasterLayer("INPUT", "Other scene"))
        title = "Replace another run in the new store"
        add(QgsProcessingParameterBoolean("OVERWRITE", title, False))
        self._add_further_options("--fill-gaps")
        add(QgsProcessingParameterFolderDestination("NEW_STORE", "New store"))
        self._add_maps()

    def _work(self) -> Results:
        (scene, options), store = self._scene(), self._new_store("NEW_STORE")
        options += _options(overwrite=self._flag("OVERWRITE")) + self._further_options()
        self._show(self._run("apply", options, self._text("STORE"), scene, store))
        return {"NEW_STORE": store, **self._export_maps(store)}


class Accuracy(_Algorithm):
    """Scores a store's map against ground truth, and writes a report with the confusion matrix.

    Pixels that were taught are not scored. Without a truth, this scores the validation sample
    that you answered in the workbench.
    """

    title = "Accuracy"

    def initAlgorithm(self, config: Results | None = None) -> None:
        self._add_store()
        self._add_labels("Truth")
        self._add_further_options("--legend classes.csv")
        self.addParameter(
            QgsProcessingParameterFileDestination("OUTPUT", "Report", "HTML files (*.html)")
        )
        for name, title in (
            ("OA", "Overall accuracy"),
            ("AA", "Average accuracy"),
            ("KAPPA", "Kappa"),
        ):
            self.addOutput(QgsProcessingOutputNumber(name, title))

    def _work(self) -> Results:
        store, (truth, field, variable) = self._text("STORE"), self._labels()
        options = _options(truth=truth, field=field, truth_variable=variable)
        options += self._further_options()
        name, entry = next(
            iter(json.loads(self._run("score", [*options, "--json"], store)).items())
        )
        if not entry["pixels"]:
            raise QgsProcessingException(" ".join(entry["notes"]))
        self._show(f"{name}: overall accuracy {entry['oa']:.3f} on {entry['pixels']:,} pixels")
        for note in entry["notes"]:
            self._feedback.pushWarning(note)
        self._feedback.setProgress(50)
        report = self.parameterAsFileOutput(self._given, "OUTPUT", self._context)
        self._run("report", options, store, report)
        return {"OUTPUT": report, **{key.upper(): entry[key] for key in ("oa", "aa", "kappa")}}


class OpenWorkbench(_Algorithm):
    """Opens the labelling page in your browser, and serves it until you press Cancel.

    Each answer is stored as you give it. Afterwards, run Teach without a layer to load the map.
    """

    title = "Open workbench"

    def initAlgorithm(self, config: Results | None = None) -> None:
        self._add_store()
        self.addParameter(QgsProcessingParameterBoolean("BROWSER", "Open the browser", True))
        self._add_further_options("--port 8000")

    def _work(self) -> Results:
        options = ["--no-browser", *self._further_options()]
        run(["label", *options, "--", self._text("STORE")], self._feedback, self._opened)
        return {}

    def _opened(self, line: str) -> None:
        if line.startswith("http://127.0.0.1:"):
            self._feedback.setProgressText(f"The workbench is at {line} until you press Cancel.")
            if self._flag("BROWSER"):
                webbrowser.open(line)  # from here, so that it outlives the command
