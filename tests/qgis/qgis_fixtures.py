"""A headless QGIS with a profile of its own, the plug-in from its ZIP, and a taught store."""

import json
import os
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RENDERS = ROOT / "build" / "qgis-renders"
LANDSAT = Path(
    os.environ.get("DLSS_DASK_DATA", ROOT.parent / "shared"), "products/landsat_training"
)
SCENE = str(LANDSAT / "LE70220491999322EDC01_stack.gtif")
TRAINING = str(LANDSAT / "training_data.shp")
CLASSES = ["barren", "forest", "herbaceous", "urban", "water"]

# It runs this checkout, whichever the environment has installed, and notes what it was given.
LAUNCHER = """#!{python}
import json, os, sys
with open({record!r}, "w") as file:
    json.dump({{"pid": os.getpid(), "variables": list(os.environ)}}, file)
os.environ["PYTHONPATH"] = {root!r}
sys.path.insert(0, {root!r})
from dlss_dask.cli.main import run
run()
"""


def pytest_addoption(parser):
    parser.addoption("--environment", help="the Python environment that has dlss-dask")


@pytest.fixture(scope="session", autouse=True)
def profile():
    if not LANDSAT.is_dir():
        pytest.exit(f"{LANDSAT} is missing. Set DLSS_DASK_DATA to the folder that holds products.")
    with tempfile.TemporaryDirectory() as folder:
        os.environ.pop("DLSS_DASK_ENVIRONMENT", None)
        os.environ.update(
            QT_QPA_PLATFORM="offscreen",
            QGIS_CUSTOM_CONFIG_PATH=folder,
            XDG_CONFIG_HOME=folder,
            AWS_EC2_METADATA_DISABLED="true",
        )
        from qgis import utils
        from qgis.core import QgsApplication

        app = QgsApplication([], True, folder)
        app.initQgis()
        from processing.core.Processing import Processing

        Processing.initialize()
        plugins = Path(folder, "profiles/default/python/plugins")
        with zipfile.ZipFile(ROOT / "build" / "dlss_dask_qgis.zip") as archive:
            archive.extractall(plugins)
        utils.plugin_paths = [str(plugins)]
        utils.sys.path.append(str(plugins))
        utils.updateAvailablePlugins()
        assert utils.loadPlugin("dlss_dask_qgis") and utils.startProcessingPlugin("dlss_dask_qgis")
        yield app


class Product:
    """An environment whose `dlss-dask` runs this checkout."""

    def __init__(self, folder, python):
        self.folder, self.python, self._record = folder, python, folder / "started.json"
        self.command = folder / "bin" / "dlss-dask"
        self.command.parent.mkdir()
        text = LAUNCHER.format(python=python, record=str(self._record), root=str(ROOT))
        self.command.write_text(text)
        self.command.chmod(0o755)
        kept = ("HOME", "PATH", "AWS_EC2_METADATA_DISABLED")
        self.variables = {name: os.environ[name] for name in kept} | {"PYTHONPATH": str(ROOT)}

    def __call__(self, *words):
        return self._run(self.command, words[0], "--json", *words[1:])

    def script(self, text, *words):
        return self._run(self.python, "-c", text, *words)

    def _run(self, *words):
        done = subprocess.run(list(map(str, words)), env=self.variables, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return json.loads(done.stdout or "null")

    @property
    def last_start(self):
        return json.loads(self._record.read_text())


@pytest.fixture(scope="session")
def product(profile, request, tmp_path_factory):
    from processing.core.ProcessingConfig import ProcessingConfig

    python = Path(request.config.getoption("--environment"), "bin/python")
    made = Product(tmp_path_factory.mktemp("an environment"), python)
    ProcessingConfig.setSettingValue("DLSS_DASK_ENVIRONMENT", str(made.folder))
    return made


@pytest.fixture(scope="session")
def segmented(product, tmp_path_factory):
    store = tmp_path_factory.mktemp("segmented") / "out.zarr"
    product("segment", SCENE, store, "--classes", 5)
    return store


@pytest.fixture
def store(segmented, tmp_path):
    """A store without answers, for one test to change."""
    return str(shutil.copytree(segmented, tmp_path / "out.zarr"))


@pytest.fixture(scope="session")
def taught(product, segmented, tmp_path_factory):
    folder = tmp_path_factory.mktemp("taught")
    store = shutil.copytree(segmented, folder / "out.zarr")
    product("teach", store, TRAINING, "--field", "class")
    (folder / "points.csv").write_text("row,col,label\n20,20,herbaceous\n200,120,forest\n")
    product("teach", store, folder / "points.csv")
    return str(store)


def legend(layer):
    """The name and colour of each row of a layer's legend."""
    assert layer.isValid()
    if hasattr(layer, "getFeatures"):
        rows = layer.renderer().legendSymbolItems()
        return [(row.label(), row.symbol().color().name()) for row in rows]
    return [(name, color.name()) for name, color in layer.renderer().legendSymbologyItems()]


def render(name, *layers):
    """Save the layers beside their legend in RENDERS, and return the colours of the map."""
    from qgis import core
    from qgis.PyQt.QtCore import QSize, Qt
    from qgis.PyQt.QtGui import QImage, QPainter

    settings = core.QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(layers[-1].crs())
    settings.setExtent(layers[-1].extent())
    settings.setOutputSize(QSize(400, 400))
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    image, tree = job.renderedImage(), core.QgsLayerTree()
    for layer in layers:
        tree.addLayer(layer)
    model, sheet = core.QgsLayerTreeModel(tree), QImage(640, 400, QImage.Format.Format_RGB32)
    sheet.fill(Qt.GlobalColor.white)
    painter = QPainter(sheet)
    painter.drawImage(0, 0, image)
    context = core.QgsRenderContext.fromQPainter(painter)
    painter.translate(405, 0)
    painter.scale(context.scaleFactor(), context.scaleFactor())
    core.QgsLegendRenderer(model, core.QgsLegendSettings()).drawLegend(context)
    painter.end()
    RENDERS.mkdir(parents=True, exist_ok=True)
    assert sheet.save(str(RENDERS / f"{name}.png"))
    return {image.pixelColor(x, y).name() for x in range(400) for y in range(400)}
