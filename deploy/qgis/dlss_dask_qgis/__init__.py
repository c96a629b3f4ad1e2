"""A QGIS Processing plug-in that runs the `dlss-dask` command. See docs/qgis.md."""

from .provider import Plugin


def classFactory(iface: object) -> Plugin:
    """QGIS's entry point."""
    return Plugin()
