"""The text files of the USGS and ECOSTRESS libraries, which hold one spectrum each."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePath

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.labels.files.documents import limited_content, sniffed_text
from dlss_dask.labels.libraries.entries import (
    NAME,
    Entries,
    check_size,
    stated_quantity,
    without_fills,
)
from dlss_dask.readers.metadata.wavelengths import in_nanometres
from dlss_dask.readers.sniffing import decode
from dlss_dask.scene.transfer.band_resampling import resample
from dlss_dask.storage.location import Location

log = logging.getLogger("dlss_dask")

_MAX_BYTES = 2 * 2**20
_USGS_7 = re.compile(r"\A\s*\S+ +Record ?= ?\d+ ?:? *(.*)")
_USGS_6 = re.compile(r"\A\s*USGS Digital Spectral Library")
_ECOSTRESS = re.compile(r"(?is)\A\s*Name ?:.*[\r\n]\s*X Units ?:")
_NO_SPECTRUM = re.compile(r"(?i)wavelengths?\b|wavenumber|bandpass|resolution|error ?bars")
_MEASUREMENT = re.compile(r"\s+\S+\s+(AREF|RREF|RTGC|TRAN)\s*$")
_COMMON_GRID = np.concatenate([np.arange(200, 3000, 1.0), np.arange(3000, 15_001, 10.0)])


def is_text_spectrum(start: bytes) -> bool:
    return any(kind.match(sniffed_text(start)) for kind in (_USGS_7, _USGS_6, _ECOSTRESS))


def _lines(file: Location) -> list[str]:
    text = decode(limited_content(file, _MAX_BYTES, "a spectrum"), file, quiet=True)
    return [line.strip() for line in text.replace("\x1a", "").splitlines() if line.strip()]


def _table(lines: Sequence[str], columns: int, file: Location) -> np.ndarray:
    """The first columns of lines of numbers. The USGS writes stars for a deleted one."""
    rows = []
    for line in lines:
        cells = re.sub(r"\*+", " nan ", line).split()[:columns]
        try:
            rows.append([float(cells[column]) for column in range(columns)])
        except (ValueError, IndexError):
            raise InputError(f"{file} has {line[:60]!r} among its numbers. Correct it.") from None
    if len(rows) < 2:
        raise InputError(f"{file} holds no spectrum. Copy it again.")
    return np.array(rows)


def _spectrum(
    table: np.ndarray, units: str, file: Location, facts: dict[str, str], quantity: str
) -> Entries:
    table = table[table[:, 0] > 0]
    if re.search(r"(?i)micro|[uµμ]m", units):
        table = table[table[:, 0] <= _COMMON_GRID[-1] / 1000]
    if not (wavelengths := in_nanometres(table[:, 0], units)):
        raise InputError(f"The wavelengths of {file} are not those of light. Check their units.")
    columns = {heading: [text] for heading, text in facts.items()}
    return Entries(table[None, :, 1], columns, wavelengths, None, quantity)


def _usgs_facts(title: str) -> dict[str, str]:
    """The class is the material: the words of a title before the sample's number."""
    name = " ".join(_MEASUREMENT.sub("", title).split())
    return {NAME: name, "label": re.split(r" \S*\d", name)[0]}


class _Reader:
    """Reads spectra, and keeps the USGS's lists of wavelengths that it finds for them."""

    def __init__(self) -> None:
        self._lists: dict[str, list[np.ndarray]] = {}

    def _wavelengths(self, file: Location, count: int) -> np.ndarray:
        """They are in a file of their own, beside the spectrum or in the folder above."""
        own = file.sibling("")
        for folder in (own, replace(own, url=own.url.rstrip("/")).sibling("")):
            if folder.url not in self._lists:
                names = (n for n in folder.entries() if re.search(r"(?i)wavelengths.*\.txt$", n))
                files = [folder / name for name in names]
                self._lists[folder.url] = [_table(_lines(at)[1:], 1, at)[:, 0] for at in files]
            fitting = [one for one in self._lists[folder.url] if one.size == count]
            if fitting and all(np.allclose(one, fitting[0]) for one in fitting):
                return fitting[0]
        raise InputError(
            f"{file} needs the library's one file of {count} wavelengths, named like "
            "splib07a_Wavelengths_ASD….txt. Put it beside the spectrum or in the folder above."
        )

    def read(self, file: Location) -> Entries | None:
        """None for a file of wavelengths, band widths or errors."""
        lines = _lines(file)
        if usgs := _USGS_7.match(lines[0]):
            if _NO_SPECTRUM.match(usgs[1]) or "errorbars" in file.name.lower():
                return None
            values = _table(lines[1:], 1, file)[:, 0]
            table = np.column_stack([self._wavelengths(file, values.size), values])
            return _spectrum(table, "um", file, _usgs_facts(usgs[1]), "fraction")
        numeric = re.compile(r"(?:[-+.\d][-+.\deE]*[\s*]|\*+\s*[-+.\d])[-+.\deE*\s]*")
        first = next((n for n, line in enumerate(lines) if numeric.fullmatch(line)), len(lines))
        table = _table(lines[first:], 2, file)
        if _USGS_6.match(lines[0]):  # a rule, the title and its history come before the data
            titles = [below for line, below in pairwise(lines[:first]) if line.startswith("-----")]
            title = titles[-1] if titles else lines[max(first - 2, 0)]
            return _spectrum(table, "um", file, _usgs_facts(title), "fraction")
        pairs = (line.partition(":") for line in lines[:first])
        stated = {key.strip().casefold(): text.strip() for key, colon, text in pairs if colon}
        units = stated.get("y units", "")
        if not (quantity := stated_quantity(units)) and units:
            raise InputError(f"{file} holds {units[:40]}, and not reflectance. Leave it out.")
        if quantity == "reflectance":
            table[:, 1] /= 100 if re.search("(?i)percent|%", units) else 1
            quantity = "fraction"
        facts = {NAME: stated[NAME], "label": re.sub(r" \d+$", "", stated[NAME])}
        facts |= {
            key: stated[key] for key in ("type", "class", "subclass", "genus") if key in stated
        }
        across = re.sub(r"(?i)wavelength", "", stated["x units"])
        return _spectrum(table, "1/cm" if "number" in across else across, file, facts, quantity)


def _on_one_grid(spectra: Sequence[Entries]) -> tuple[np.ndarray, Sequence[float] | None]:
    """Spectra from several instruments are interpolated to each nanometre that any covers."""
    if all(one.wavelengths == spectra[0].wavelengths for one in spectra):
        return np.concatenate([one.values for one in spectra]), spectra[0].wavelengths
    rows = []
    for one in spectra:
        values, known = without_fills(one.values), np.array(one.wavelengths)
        rows.append(resample(values, known, _COMMON_GRID, 0 * _COMMON_GRID)[0])
    covered = np.isfinite(rows).any(axis=0)
    return np.array(rows)[:, covered], _COMMON_GRID[covered].tolist()


def read_text_spectra(files: Sequence[Location], source: Location) -> Entries:
    """With the name of each file's folder as the column `folder`."""
    check_size(source, len(files), 1)
    reader = _Reader()
    found = [(file, one) for file in files if (one := reader.read(file))]
    if not found:
        raise InputError(f"{source} holds wavelengths or errors, but no spectrum. Name one.")
    spectra = [one for _, one in found]
    if len(quantities := {one.quantity for one in spectra}) > 1:
        raise InputError(f"{source} mixes reflectance with other quantities. Teach them apart.")
    headings = dict.fromkeys(heading for one in spectra for heading in one.columns)
    columns = {name: [one.columns.get(name, [""])[0] for one in spectra] for name in headings}
    columns["folder"] = [PurePath(str(file)).parent.name for file, _ in found]
    values, wavelengths = _on_one_grid(spectra)
    return Entries(values, columns, wavelengths, None, quantities.pop())
