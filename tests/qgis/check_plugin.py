"""The plug-in's algorithms, on a Landsat scene with its training polygons."""

import json
import os
import subprocess
import time
import urllib.request
from http.cookiejar import CookieJar
from pathlib import Path

import psutil
import pytest
from osgeo import gdal
from qgis import core
from qgis_fixtures import CLASSES, LANDSAT, RENDERS, SCENE, TRAINING, legend, render

ANSWER_A_SAMPLE = """
import sys
from dlss_dask.assessing import validation
from dlss_dask.store.result import Result
result = Result.open(sys.argv[1], "segment")
names = {one.value: one.name for one in result.classes("taught_labels")}
values, pixels = result.store.read("taught_labels"), validation.draw_validation(result, 30)
draw = validation.validation_state(result).draw_id
for pixel in pixels:
    validation.record_validation(result, draw, pixel, names[values[pixel]])
"""


class Feedback(core.QgsProcessingFeedback):
    """Keeps what it is told, and passes each status text to `on_status`."""

    def __init__(self, on_status=lambda feedback, text: None):
        super().__init__()
        self.lines, self.percentages, self._on_status = [], [], on_status
        self.progressChanged.connect(self.percentages.append)

    def pushInfo(self, line):
        self.lines.append(line)

    pushWarning = pushInfo

    def setProgressText(self, text):
        self._on_status(self, text)


def run(name, feedback=None, **parameters):
    import processing

    if name not in ("accuracy", "openworkbench"):
        parameters.setdefault("OUTPUT", "TEMPORARY_OUTPUT")
    return processing.run(f"dlssdask:{name}", parameters, feedback=feedback or Feedback())


def taught_names(found):
    return sorted(name for name, _ in legend(core.QgsRasterLayer(found["OUTPUT"])))


@pytest.fixture(autouse=True)
def project(product):
    yield core.QgsProject.instance()
    core.QgsProject.instance().clear()


@pytest.fixture
def training(project):
    """The polygons, as a layer that is in memory only."""
    layer = core.QgsVectorLayer(TRAINING, "my/areas: 1").materialize(core.QgsFeatureRequest())
    return project.addMapLayer(layer)


def test_segment_loads_styled_layers_and_leaks_no_variable(product, project, tmp_path, monkeypatch):
    import processing

    leaks = ("PYTHONHOME", "PYTHONPATH", "PROJ_LIB", "PROJ_DATA", "GDAL_DATA", "GDAL_DRIVER_PATH")
    for name in (*leaks, "LD_LIBRARY_PATH"):
        monkeypatch.setenv(name, os.environ.get(name, str(tmp_path)))
    store = str(tmp_path / "-a $(b) 'c'; é.zarr")
    outputs = dict.fromkeys(["OUTPUT", "CONFIDENCE"], "TEMPORARY_OUTPUT")
    parameters = {"INPUT": core.QgsRasterLayer(SCENE), "CLASSES": 3, "STORE": store, **outputs}
    processing.runAndLoadResults("dlssdask:segment", parameters, feedback=Feedback())
    assert not {*leaks, "LD_LIBRARY_PATH"} & {*product.last_start["variables"]}
    assert product("info", store)["classes"] == 3
    (classes,), (confidence,) = map(project.mapLayersByName, ("Class map", "Confidence"))
    assert [name for name, _ in legend(classes)] == ["class 1", "class 2", "class 3"]
    assert confidence.renderer().type() == "singlebandpseudocolor"
    assert (
        len(render("segment", classes)) >= 3 and len(render("segment-confidence", confidence)) > 20
    )


def test_teach_takes_a_selection_a_filter_and_unsaved_edits(product, store, training):
    given = {"STORE": store, "FIELD": "class", "REPLACE": True}
    training.selectByExpression("class IN ('water', 'forest')")
    selected = core.QgsProcessingFeatureSourceDefinition(training.id(), True)
    assert taught_names(run("teach", LABELS=selected, **given)) == ["forest", "water"]
    training.removeSelection()
    with pytest.raises(core.QgsProcessingException, match="no features"):
        run("teach", LABELS=selected, **given)
    training.setSubsetString("class IN ('urban', 'forest')")
    training.startEditing()
    curved = core.QgsFeature(training.fields())
    curved["class"] = "prés"
    x, y = (middle := training.extent().center()).x(), middle.y()
    ring = f"CurvePolygon(CircularString({x} {y}, {x + 200} {y}, {x} {y}))"
    curved.setGeometry(core.QgsGeometry.fromWkt(ring))
    assert training.addFeature(curved)
    assert taught_names(run("teach", LABELS=training, **given)) == ["forest", "prés", "urban"]
    training.rollBack()
    assert taught_names(run("teach", STORE=store)) == ["forest", "prés", "urban"]


def test_teach_takes_a_table_and_a_raster(store, project):
    table = core.QgsVectorLayer(
        "None?field=row:int&field=col:int&field=label:string", "t", "memory"
    )
    for cells in ([20, 20, "grass"], [200, 120, "wood"]):
        feature = core.QgsFeature(table.fields())
        feature.setAttributes(cells)
        table.dataProvider().addFeature(feature)
    assert taught_names(run("teach", STORE=store, LABELS=table)) == ["grass", "wood"]
    found = run("teach", STORE=store, LABEL_RASTER=str(LANDSAT / "training_data.gtif"))
    assert len(taught_names(found)) == 7


def test_queries_are_answered_in_their_layer_round_after_round(product, store, project):
    asked = set()
    for _ in range(2):
        layer = core.QgsVectorLayer(run("ask", STORE=store, COUNT=4)["OUTPUT"], "Queries")
        project.addMapLayer(layer).startEditing()
        for number, feature in enumerate(layer.getFeatures()):
            feature["label"] = ["wood", "water"][number % 2]
            assert layer.updateFeature(feature)
            asked.add((feature["row"], feature["col"]))
        assert taught_names(run("teach", STORE=store, LABELS=layer)) == ["water", "wood"]
        layer.rollBack()
    assert len(asked) == 8 == sum(one["answers"] for one in product("legend", store)["classes"])


@pytest.mark.parametrize("layers", [[""], ["|layername=answer_areas", "|layername=answer_points"]])
def test_no_layer_of_a_file_is_lost_or_taken_for_another(product, taught, store, tmp_path, layers):
    def answers(store):
        return {one["name"]: one["answers"] for one in product("legend", store)["classes"]}

    product("export", taught, file := tmp_path / "answers.gpkg", "--map", "answers")
    for layer in layers:
        run("teach", STORE=store, LABELS=f"{file}{layer}", REPLACE=True)
    assert answers(store) == answers(taught)


def test_segment_gives_the_clusters_of_a_taught_store(store):
    run("teach", STORE=store, LABELS=TRAINING, FIELD="class")
    found = run("segment", INPUT=SCENE, STORE=store, CLASSES=2, CONFIDENCE="TEMPORARY_OUTPUT")
    assert taught_names(found) == ["class 1", "class 2"]
    assert "taught" not in core.QgsRasterLayer(found["CONFIDENCE"]).bandName(1)


def test_apply(taught, tmp_path):
    gdal.Translate(other := str(tmp_path / "other.tif"), SCENE, srcWin=[20, 10, 220, 230])
    feedback, temporary = Feedback(), dict.fromkeys(["NEW_STORE", "CONFIDENCE"], "TEMPORARY_OUTPUT")
    found = run("apply", feedback, STORE=taught, INPUT=other, MIN_CONFIDENCE=0.5, **temporary)
    assert taught_names(found) == CLASSES and "temporary" in feedback.lines[0]
    assert any("left unclassified" in line for line in feedback.lines)
    layer = core.QgsRasterLayer(found["OUTPUT"])
    assert layer.extent() == core.QgsRasterLayer(other).extent()
    assert "taught_confidence" in core.QgsRasterLayer(found["CONFIDENCE"]).bandName(1)
    render("apply", layer)


def test_accuracy_by_held_out_polygons_and_by_the_stores_sample(product, store, training):
    given = {"STORE": store, "LABELS": training, "FIELD": "class", "OUTPUT": "TEMPORARY_OUTPUT"}
    training.setSubsetString("$id % 2 = 0")
    run("teach", **given)
    with pytest.raises(core.QgsProcessingException, match="were taught"):
        run("accuracy", **given)
    training.setSubsetString("$id % 2 = 1")
    found = run("accuracy", **given)
    expected = product("score", store, "--truth", TRAINING, "--field", "class")["taught_labels"]
    assert [found[key] for key in ("OA", "AA", "KAPPA")] == [
        expected[k] for k in ("oa", "aa", "kappa")
    ]
    assert "Confusion matrix" in Path(found["OUTPUT"]).read_text("utf-8")
    with pytest.raises(core.QgsProcessingException, match="no validation sample"):
        run("accuracy", STORE=store, OUTPUT="TEMPORARY_OUTPUT")
    product.script(ANSWER_A_SAMPLE, store)
    assert run("accuracy", STORE=store, OUTPUT="TEMPORARY_OUTPUT")["OA"] == pytest.approx(1)


def test_the_workbench_is_served_until_it_is_cancelled(product, store, monkeypatch):
    pages, browser = [], []
    monkeypatch.setattr("webbrowser.open", browser.append)

    def visit(feedback, text):
        (address,) = (word for word in text.split() if word.startswith("http"))
        handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor(CookieJar())
        try:
            pages.append((address, urllib.request.build_opener(*handlers).open(address).read()))
        finally:
            feedback.cancel()

    assert run("openworkbench", Feedback(visit), STORE=store) == {}
    assert browser == [pages[0][0]] and b"<html" in pages[0][1]
    assert not psutil.pid_exists(product.last_start["pid"])


def test_cancel_ends_the_workers_and_the_run_resumes(product, tmp_path):
    """As a background task, which is how the toolbox runs it."""
    given = {"INPUT": SCENE, "STORE": f"{tmp_path}/out.zarr", "OUTPUT": f"{tmp_path}/map.tif"}
    given["OPTIONS"] = "--workers 2"
    algorithm = core.QgsApplication.processingRegistry().createAlgorithmById("dlssdask:segment")
    context, feedback, ended = core.QgsProcessingContext(), Feedback(), []
    task = core.QgsProcessingAlgRunnerTask(algorithm, given, context, feedback)
    task.executed.connect(lambda *outcome: ended.append(outcome))
    core.QgsApplication.taskManager().addTask(task)
    started = []
    while not ended:
        core.QgsApplication.processEvents()
        if not started and len(family := psutil.Process().children(recursive=True)) >= 6:
            started = family
            task.cancel()
        time.sleep(0.01)
    assert started and not Path(given["OUTPUT"]).exists()
    alive = psutil.wait_procs(started, timeout=10)[1]
    assert all(one.status() == psutil.STATUS_ZOMBIE for one in alive)
    assert Path(run("segment", **given | {"OPTIONS": ""})["OUTPUT"]).exists()


def test_progress_is_read_from_the_lines_that_have_it(tmp_path, monkeypatch):
    from dlss_dask_qgis.command import run as run_command

    lines = ["survey 0/4", "tiles 7%", "1.4% are novel", "90% of it is cloud", "62% paint", "100%"]
    (command := tmp_path / "dlss-dask").write_text("#!/bin/sh\nprintf '%s\\n' \"$@\" >&2\n")
    command.chmod(0o755)
    monkeypatch.setenv("DLSS_DASK_ENVIRONMENT", str(tmp_path))
    run_command(lines, feedback := Feedback())
    assert feedback.lines == lines and feedback.percentages == [7, 62, 100]


def test_refusals_say_what_to_do(store, tmp_path, monkeypatch):
    with pytest.raises(core.QgsProcessingException, match=r"^There is no column 'kind'"):
        run("teach", STORE=store, LABELS=TRAINING, OPTIONS="--field kind")
    moved = core.QgsRasterLayer(SCENE)
    moved.setCrs(core.QgsCoordinateReferenceSystem("EPSG:32633"))
    with pytest.raises(core.QgsProcessingException, match="Assign Projection"):
        run("segment", INPUT=moved, STORE="TEMPORARY_OUTPUT")
    patched = core.QgsRasterLayer(SCENE)
    patched.dataProvider().setUserNoDataValue(1, [core.QgsRasterRange(0, 0)])
    with pytest.raises(core.QgsProcessingException, match="several nodata values"):
        run("segment", INPUT=patched, STORE="TEMPORARY_OUTPUT")
    monkeypatch.setenv("DLSS_DASK_ENVIRONMENT", str(tmp_path))
    with pytest.raises(core.QgsProcessingException, match=r"(?s)has no dlss-dask.*pip install"):
        run("teach", STORE=store)


def test_qgis_process_runs_it_on_one_variable_of_a_file(product, tmp_path):
    def qgis_process(*words):
        variables = os.environ | {"DLSS_DASK_ENVIRONMENT": str(product.folder)}
        done = subprocess.run(["qgis_process", *words], env=variables, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    gdal.Translate(scene := f"{tmp_path}/a.nc", SCENE, bandList=[3, 4], srcWin=[0, 0, 60, 60])
    qgis_process("plugins", "enable", "dlss_dask_qgis")
    given = [
        f'INPUT=NETCDF:"{scene}":Band2',
        f"STORE={tmp_path}/o.zarr",
        f"OUTPUT={tmp_path}/m.img",
    ]
    given += ["CLASSES=2", "OPTIONS=--axes y,x"]
    found = json.loads(qgis_process("--json", "run", "dlssdask:segment", "--", *given))
    assert taught_names(found["results"]) == ["class 1", "class 2"]
    assert product("info", found["results"]["STORE"])["parameters"]["variable"] == "Band2"


def test_a_map_that_is_open_is_not_replaced_under_its_old_legend(store, project, tmp_path):
    import processing

    given = {"STORE": store, "OUTPUT": f"{tmp_path}/map.tif"}
    processing.runAndLoadResults("dlssdask:teach", dict(given), feedback=Feedback())
    given |= {"LABELS": TRAINING, "FIELD": "class"}
    with pytest.raises(core.QgsProcessingException):
        processing.runAndLoadResults("dlssdask:teach", dict(given), feedback=(said := Feedback()))
    assert "old legend" in said.textLog()
    project.clear()
    assert taught_names(run("teach", **given)) == CLASSES


@pytest.mark.parametrize("name", ["segment", "ask", "teach", "apply", "accuracy", "openworkbench"])
def test_the_form_opens_and_chooses_no_labels_by_itself(name, project, training):
    from processing.gui.AlgorithmDialog import AlgorithmDialog

    project.addMapLayer(core.QgsRasterLayer(SCENE, "scene"))
    algorithm = core.QgsApplication.processingRegistry().createAlgorithmById(f"dlssdask:{name}")
    dialog = AlgorithmDialog(algorithm)
    dialog.resize(800, 620)
    RENDERS.mkdir(parents=True, exist_ok=True)
    assert dialog.grab().save(str(RENDERS / f"form-{name}.png"))
    given = dialog.createProcessingParameters()
    assert not any(map(given.get, ("LABELS", "LABEL_RASTER", "CLASSES", "MIN_CONFIDENCE")))
