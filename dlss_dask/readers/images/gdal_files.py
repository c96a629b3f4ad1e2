"""The other files that GDAL reads for a dataset: its sidecars, and a VRT's sources."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

import rasterio
from rasterio.errors import RasterioIOError

from dlss_dask.readers.cube import Cube
from dlss_dask.readers.images.band_tags import UNIT_KEYS, WAVELENGTH_KEYS
from dlss_dask.readers.images.gdal_access import open_dataset
from dlss_dask.storage.location import Location

_AUX_SUFFIXES = (".aux.xml", ".aux")
"""Where a GIS keeps statistics, but also nodata or a grid. They count by their effect."""
_OVERVIEWS = (".ovr", ".rrd")
_STATISTICS = (".stx", ".sta")
_BAND_TAGS = (*WAVELENGTH_KEYS, *UNIT_KEYS, "bbl", "central_wavelength_um")
_INNER_FILE = re.compile(
    r'\w+:"?((?:[A-Za-z]:[/\\](?!/))?[^":]+)|/vsi(?:zip|tar|gzip)/\{?(.+?\.(?:zip|tar|t?gz))'
)
"""The file of a subdataset such as NETCDF:"C:/a.nc":b, or of a member such as /vsizip/a.zip/b."""


class _AuxDataset(NamedTuple):
    """A dataset that has an .aux.xml or .aux."""

    file: Location
    subdataset: str | None
    metadata: str
    sources_before: int


def _metadata_text(dataset: Any) -> str:
    """What a sidecar can say of a dataset that has a bearing on its cube."""
    tags = [
        dataset.tags() | ({} if dataset.driver == "ENVI" else dataset.tags(ns="ENVI")),
        *(dataset.tags(i) | dataset.tags(i, "IMAGERY") for i in dataset.indexes),
    ]
    return repr(
        (
            dataset.crs and dataset.crs.to_wkt(),
            tuple(dataset.transform),
            [(point.row, point.col, point.x, point.y) for point in dataset.gcps[0]],
            (dataset.nodatavals, dataset.scales, dataset.offsets),
            [kind.name == "alpha" for kind in dataset.colorinterp],
            [
                text if text and re.search(r"\d\s*[nuµμm]", text, re.I) else None
                for text in dataset.descriptions
            ],
            [sorted(item for item in own.items() if item[0].lower() in _BAND_TAGS) for own in tags],
        )
    )


def _sources(vrt: ElementTree.Element, folder: str) -> Iterator[tuple[str | None, str | None]]:
    """Each source's local file, if it has one, and its full name if that is more than the file."""
    for node in vrt.iter():
        if node.tag in ("SourceFilename", "SourceDataset") and (name := node.text):
            base = folder if node.get("relativeToVRT") == "1" else ""
            if _exists(path := os.path.join(base, name)):
                yield path, None
                continue
            inner = _INNER_FILE.match(name)
            path = os.path.join(base, inner[1] or inner[2]) if inner else ""
            yield (path if _exists(path) else None), name


def _exists(path: str) -> bool:
    try:
        os.stat(path)
    except OSError as error:  # Windows calls a name with a quote or colon invalid
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.EINVAL):
            return False
        raise
    return True


def _downsamples(vrt: ElementTree.Element) -> bool:
    """Whether a VRT may read its sources' overviews."""
    pairs = ((node.find("SrcRect"), node.find("DstRect")) for node in vrt.iter())
    return "subClass" in vrt.attrib or any(
        float(source.get(size, 0)) > float(target.get(size, 0))
        for source, target in pairs
        if source is not None and target is not None
        for size in ("xSize", "ySize")
    )


class DatasetFiles:
    """A collector of the files of a dataset and, in turn, of its sources."""

    def __init__(self) -> None:
        self.files: list[Location] = []
        self.incidental: list[Location] = []
        self.with_aux: list[_AuxDataset] = []
        self.seen: set[tuple[str, bool]] = set()
        self.opaque = False

    def visit(
        self, dataset: Any, at: Location, subdataset: str | None = None, downsampled: bool = False
    ) -> None:
        """Note the files of an open dataset, which a VRT above may have `downsampled`."""
        text = dataset.tags(ns="xml:VRT").get("xml:VRT") if dataset.driver == "VRT" else None
        vrt = ElementTree.fromstring(text or "<none/>")
        sources = list(_sources(vrt, os.path.dirname(os.path.realpath(at.url))))
        known = {os.path.realpath(path) for path, _ in sources if path}
        has_aux = False
        for name in dataset.files:
            if not at.local:
                file = at.sibling(os.path.basename(name.partition("?")[0]))
            elif _exists(name):
                file = Location.of(name)
            else:
                continue
            if file == at or (at.local and os.path.realpath(name) in known):
                continue
            lower = file.name.lower()
            if lower.endswith(_AUX_SUFFIXES):
                has_aux = True
                self.incidental.append(file)
            elif not lower.endswith(_STATISTICS if downsampled else _STATISTICS + _OVERVIEWS):
                self.files.append(file)
        if has_aux:
            self.with_aux.append(
                _AuxDataset(at, subdataset, _metadata_text(dataset), len(self.seen))
            )
        downsampled = downsampled or _downsamples(vrt)
        for path, name in sources:
            self.opaque |= name is not None
            if path and (key := (os.path.realpath(path), downsampled)) not in self.seen:
                self.seen.add(key)
                self.files.append(source := Location.of(path))
                with ExitStack() as stack:
                    try:
                        inner = stack.enter_context(open_dataset(source))
                    except RasterioIOError:  # raw values or an archive, which have no sidecars
                        continue
                    self.visit(inner, source, None, downsampled)

    def add_to(self, cube: Cube) -> Cube:
        """The cube with these files. Close its dataset first: rasterio cannot open a URL twice."""
        facts = []
        for own in self.with_aux:
            with (
                rasterio.Env(GDAL_PAM_ENABLED="NO"),
                open_dataset(own.file, own.subdataset) as bare,
            ):
                if _metadata_text(bare) != own.metadata:
                    facts.append(f"{own.sources_before} {own.metadata}")
        cube = cube.with_files(self.files).with_files(self.incidental, incidental=True)
        return replace(cube, origin=replace(cube.origin, facts=tuple(facts), opaque=self.opaque))
