"""Registers the algorithms, and the setting that names the environment, with Processing."""

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider

from .algorithms import Accuracy, Apply, Ask, OpenWorkbench, Segment, Teach
from .command import SETTING


class Provider(QgsProcessingProvider):
    """The group dlss-dask in the Processing Toolbox."""

    def id(self) -> str:
        return "dlssdask"

    def name(self) -> str:
        return "dlss-dask"

    def load(self) -> bool:
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        title = "Python environment that has dlss-dask"
        ProcessingConfig.addSetting(
            Setting(self.name(), SETTING, title, "", valuetype=Setting.FOLDER)
        )
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(SETTING)

    def loadAlgorithms(self) -> None:
        for algorithm in (Segment, Ask, Teach, Apply, Accuracy, OpenWorkbench):
            self.addAlgorithm(algorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif", "img"]

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        return ["gpkg"]

    def defaultRasterFileExtension(self) -> str:
        return "tif"


class Plugin:
    """What QGIS loads. `qgis_process` calls `initProcessing` and never `initGui`."""

    def initProcessing(self) -> None:
        self._provider = Provider()
        QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        QgsApplication.processingRegistry().removeProvider(self._provider)
