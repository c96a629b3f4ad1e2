"""QGIS's layers as files for the command, and the command's files as styled layers."""

from __future__ import annotations

import math
import os
import re
import uuid
from pathlib import Path

from qgis.core import (
    Qgis,
    QgsColorRampShader,
    QgsFeature,
    QgsFeatureRequest,
    QgsGradientColorRamp,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingUtils,
    QgsProject,
    QgsProviderRegistry,
    QgsRasterLayer,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
    QgsStyle,
    QgsVectorFileWriter,
    QgsWkbTypes,
)

from .command import Cancelled

_URL_STARTS = {"/vsis3/": "s3://", "/vsigs/": "gs://", "/vsicurl/": ""}
_SUBDATASET = re.compile(r'(?i)(?:NETCDF|HDF5|ZARR):"?(.+?)"?:/*([^:]+)')
"""GDAL's name for one variable of a file, which QGIS does not take apart."""


def raster_file(layer: QgsRasterLayer) -> tuple[str, str | None]:
    """A layer's path or URL, and its variable if the file holds several."""
    parts = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    path = (parts.get("vsiPrefix") or "") + (parts.get("path") or "")
    variable = parts.get("layerName") or None
    if subdataset := _SUBDATASET.fullmatch(path):
        path, variable = subdataset.groups()
    for start, scheme in _URL_STARTS.items():
        if path.startswith(start):
            return scheme + path.removeprefix(start), variable
    if layer.providerType() != "gdal" or not (path and Path(path).exists()):
        raise QgsProcessingException(
            f"{layer.name()} is not a file of its own. Save it with Export > Save As, as raw data."
        )
    if layer.crs().isValid() and layer.crs() != layer.dataProvider().crs():
        raise QgsProcessingException(
            f"The CRS of {layer.name()} is set in QGIS and is not its file's, so the map would be "
            "misplaced. Store it with Raster > Projections > Assign Projection."
        )
    return str(Path(path).absolute()), variable


def check_not_open(path: str, project: QgsProject | None) -> None:
    """QGIS would draw the new map in the open layer, with the old map's names and colours."""
    for layer in project.mapLayers().values() if project and path else ():
        if Path(layer.source()) == Path(path):
            raise QgsProcessingException(
                f"{path} is open as the layer {layer.name()}, which would keep its old legend. "
                "Remove that layer, or choose another file."
            )


def own_nodata(layer: QgsRasterLayer) -> float | None:
    """The additional nodata value of the layer's Transparency page."""
    data = layer.dataProvider()
    values = {end for span in data.userNoDataValues(1) for end in (span.min(), span.max())}
    if values and data.sourceHasNoDataValue(1) and data.useSourceNoDataValue(1):
        values |= {own for own in [data.sourceNoDataValue(1)] if not math.isnan(own)}
    if len(values) > 1:  # --nodata takes the place of the file's value
        raise QgsProcessingException(
            f"{layer.name()} has several nodata values, and only one can be passed on. Keep one on "
            "its Transparency page, and give the other pixels as --exclude in the further options."
        )
    return values.pop() if values else None


def has_several_layers(given: object) -> bool:
    """Whether it is the bare path of a file of which QGIS would take only the first layer."""
    if not (isinstance(given, str) and os.path.isfile(given)):
        return False
    found = QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(given)
    return len({one.name() for one in found if one.wkbType() != Qgis.WkbType.NoGeometry}) > 1


def layer_name(source: QgsProcessingFeatureSource, given: object) -> str:
    """As in a project. A layer that is given by its address has only the name of its file."""
    name = str(source.sourceName())
    if isinstance(given, QgsProcessingFeatureSourceDefinition):
        given = given.source.staticValue()
    if isinstance(given, str):
        table = QgsProviderRegistry.instance().decodeUri("ogr", given).get("layerName")
        if table and table not in (name, name.rpartition(" — ")[2]):
            return f"{name} — {table}"
    return name


def save_features(
    source: QgsProcessingFeatureSource,
    name: str,
    context: QgsProcessingContext,
    feedback: QgsProcessingFeedback,
) -> str:
    """Copy the features as QGIS shows them: with unsaved edits, a filter or a selection.

    The file is named after the layer, which is how the store knows it again.
    """
    spatial = source.wkbType() != Qgis.WkbType.NoGeometry
    name = re.sub(r"[^\w .-]", "_", name)[:60].strip(" .") or "labels"
    folder = Path(QgsProcessingUtils.tempFolder(context), uuid.uuid4().hex)
    folder.mkdir(parents=True)
    path = str(folder / f"{name}.{'gpkg' if spatial else 'csv'}")
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName, options.fileEncoding = "GPKG" if spatial else "CSV", "UTF-8"
    if spatial:  # a column named fid may repeat, or be unset in an unsaved feature
        options.layerName, options.layerOptions = "labels", ["FID=dlss_dask_fid"]
    kind = Qgis.WkbType.Unknown if spatial else Qgis.WkbType.NoGeometry
    writer = QgsVectorFileWriter.create(
        path, source.fields(), kind, source.sourceCrs(), context.transformContext(), options
    )
    unchecked, count = Qgis.ProcessingFeatureSourceFlag.SkipGeometryValidityChecks, 0
    for feature in source.getFeatures(QgsFeatureRequest(), unchecked):
        if feedback.isCanceled():
            raise Cancelled
        if writer.hasError() or not writer.addFeature(_without_curves(feature)):
            raise QgsProcessingException(f"Cannot copy {name}: {writer.errorMessage()}")
        count += 1
    del writer  # which closes the file
    if not count:
        raise QgsProcessingException(f"{name} has no features. Check its filter and selection.")
    return path


def _without_curves(feature: QgsFeature) -> QgsFeature:
    if QgsWkbTypes.isCurvedType((geometry := feature.geometry()).wkbType()):
        geometry.convertToStraightSegment()
        feature.setGeometry(geometry)
    return feature


class ConfidenceStyle(QgsProcessingLayerPostProcessorInterface):
    """Viridis from 0 to 1. A class map needs none, since its attribute table styles it."""

    def postProcessLayer(
        self, layer: QgsRasterLayer, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> None:
        ramp = QgsStyle.defaultStyle().colorRamp("Viridis") or QgsGradientColorRamp()
        colors = QgsColorRampShader(0, 1, ramp)
        colors.classifyColorRamp(9)
        shader = QgsRasterShader(0, 1)
        shader.setRasterShaderFunction(colors)
        renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
        renderer.setClassificationMin(0)
        renderer.setClassificationMax(1)
        layer.setRenderer(renderer)
