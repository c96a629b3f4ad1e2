"""Exports that the page offers, written to a temporary folder for the browser to fetch."""

from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from zipfile import ZipFile

from dlss_dask.errors import check_choice
from dlss_dask.workbench.edits.actions import RequestBody, text_field
from dlss_dask.workbench.repainter import Repainter

FILES = {
    "map.zip": "Map as GeoTIFF, zipped with its class names",
    "map.gpkg": "Polygons as GeoPackage",
    "map.png": "Picture with legend",
    "classes.csv": "Class table",
    "confidence.tif": "Confidence as GeoTIFF",
    "report.html": "Report",
}
"""Those that the page offers. A TIFF's class names are in a file beside it, hence the ZIP."""


class Downloads:
    """The temporary folder of one workbench's exports."""

    def __init__(self, store_name: str, repainter: Repainter) -> None:
        self._store_name = store_name
        self._repainter, self._folder = repainter, TemporaryDirectory(prefix="dlss-dask-")

    def path(self, name: str) -> Path:
        return Path(self._folder.name) / check_choice("file", name, [*FILES, "map.tif"])

    def write(self, sent: RequestBody) -> str:
        """Write `sent["file"]` from all the answers so far, and say so."""
        from dlss_dask.delivering.export import export
        from dlss_dask.delivering.report import report

        path, min_pixels = self.path(text_field(sent, "file")), sent.get("min_pixels")
        with self._repainter.caught_up() as result:
            path.unlink(missing_ok=True)
            store = result.store.location
            if path.stem == "report":
                report(store.url, path, storage_options=store.options)
            elif path.stem == "confidence":
                name = "taught_confidence" if result.attrs.get("taught") else "confidence"
                export(store.url, path, map=name, storage_options=store.options)
            elif path.suffix == ".zip":
                with TemporaryDirectory(dir=path.parent) as folder:
                    image = Path(folder) / self.download_name("map.tif")
                    export(store.url, image, min_pixels=min_pixels, storage_options=store.options)
                    with ZipFile(path, "w") as archive:
                        for file in sorted(image.parent.iterdir()):
                            archive.write(file, file.name)
            else:
                export(store.url, path, min_pixels=min_pixels, storage_options=store.options)
        return f"Exported {self.download_name(path.name)}."

    def download_name(self, name: str) -> str:
        return f"{PurePath(self._store_name).stem}-{name}"

    def close(self) -> None:
        self._folder.cleanup()
