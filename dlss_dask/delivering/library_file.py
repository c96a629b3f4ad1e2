"""Writes a map's class spectra as an ENVI spectral library."""

from pathlib import PurePath

import numpy as np

from dlss_dask.delivering.class_statistics import class_spectra
from dlss_dask.delivering.xml_text import xml_safe
from dlss_dask.errors import InputError
from dlss_dask.readers.images.envi_header import header_of, list_item, text_of
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import (
    check_not_input,
    check_replaceable,
    header_matcher,
    write_csv,
)
from dlss_dask.store.result import Result

_MARK = "description = {Class spectra from dlss-dask}"
_COLUMNS = ("spectra names", "class")


def write_library(result: Result, name: str, target: Location) -> None:
    """The data, its header, and a CSV file of the classes' exact names, as the EnMAP-Box has it."""
    if name == "tile_labels" or not (classes := result.classes(name)):
        raise InputError(
            "A library holds the class spectra of taught_labels or labels. Choose one."
        )
    header, table = (target.sibling(PurePath(target.name).stem + end) for end in (".hdr", ".csv"))
    for file, is_ours in (
        (target, lambda at: bool((own := header_of(at)) and _MARK in text_of(own))),
        (header, lambda at: _MARK in text_of(at)),
        (table, header_matcher(",".join(_COLUMNS))),
    ):
        check_not_input(file, result.store.location, result.attrs)
        check_replaceable(file, is_ours)
    spectra = class_spectra(result, name)
    shown = np.isfinite(spectra).all(axis=1)
    labels = [one.name for one, has_pixels in zip(classes, shown, strict=True) if has_pixels]
    names = [list_item(xml_safe(label)) for label in labels]
    fields = {
        "samples": spectra.shape[1],
        "lines": len(names),
        "bands": 1,
        "header offset": 0,
        "file type": "ENVI Spectral Library",
        "data type": 4,
        "interleave": "bsq",
        "byte order": 0,
        "spectra names": "{" + ",\n ".join(names) + "}",
    }
    if "wavelength" in result.attrs["arrays"]:
        listed = ",\n ".join(f"{at:.8g}" for at in result.store.read("wavelength"))
        fields |= {"wavelength units": "Nanometers", "wavelength": "{" + listed + "}"}
    lines = ["ENVI", _MARK, *(f"{key} = {value}" for key, value in fields.items()), ""]
    header.write("\n".join(lines).encode())
    write_csv(table.url, _COLUMNS, zip(names, labels, strict=True), table.options)
    target.write(spectra[shown].astype("<f4").tobytes())
