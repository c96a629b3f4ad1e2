"""Tells spectral libraries from other labels, and reads them."""

import re

from dlss_dask.errors import InputError
from dlss_dask.labels.files.table_files import ZIP, table_rows
from dlss_dask.labels.libraries.entries import Entries, labelled
from dlss_dask.labels.libraries.envi_library import library_header, read_envi_library
from dlss_dask.labels.libraries.spectra_tables import read_spectra_table
from dlss_dask.labels.libraries.text_spectra import is_text_spectrum, read_text_spectra
from dlss_dask.scene.transfer.spectral_library import SpectralLibrary
from dlss_dask.storage.archives import open_archive
from dlss_dask.storage.location import Location, is_junk_file

_START_BYTES = 2**13
_ENVI_REGIONS = re.compile(rb"(?i);\s*(ROI name|Number of ROIs)\s*:")  # with their pixels' spectra
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")


def _in_folder(folder: Location, source: Location) -> Entries | None:
    if {".zgroup", ".zarray", "zarr.json"} & {*folder.entries()}:
        return None
    names = sorted(n for n in folder.files() if not is_junk_file(n.rpartition("/")[2]))
    texts = [folder / name for name in names if name.lower().endswith((".txt", ".asc"))]
    if spectra := [file for file in texts if is_text_spectrum(file.read(_START_BYTES))]:
        return read_text_spectra(spectra, source)
    libraries = [name for name in names if name.lower().endswith(".sli")]
    if len(libraries) > 1:
        raise InputError(f"{source} holds several libraries: {', '.join(libraries)}. Name one.")
    return _entries(folder / libraries[0], None)[0] if libraries else None


def _entries(file: Location, field: str | None) -> tuple[Entries | None, str | None]:
    if not file.is_visible():
        return _in_folder(file, file) if file.exists() else None, field
    start, name = file.read(_START_BYTES), file.name.lower()
    if header := library_header(file, start):
        return read_envi_library(header, file), field
    if is_text_spectrum(start):
        return read_text_spectra([file], file), field
    if name.endswith(".zip") and start.startswith(ZIP) and (folder := open_archive(file, start)):
        return _in_folder(folder, file), field
    if not name.endswith(_TABLES) or _ENVI_REGIONS.search(start.replace(b"\0", b"")):
        return None, field
    try:
        rows, field = table_rows(file, field)
    except InputError:  # the reader of sheets says why
        return None, field
    return read_spectra_table(rows, file), field


def read_library(
    file: Location, field: str | None, unlabelled: int | None = None
) -> SpectralLibrary | None:
    """The library in a file, folder or ZIP; None for anything else. `field` names the class."""
    entries, field = _entries(file, field)
    return entries and labelled(entries, file, field, unlabelled)
