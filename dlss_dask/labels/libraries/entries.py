"""The spectra that a reader has found, before each is given its class."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dlss_dask.active.class_names import clean_label, whole_number
from dlss_dask.errors import InputError
from dlss_dask.labels.files.records import FIELD_FLAG, Records, column_name, listing
from dlss_dask.labels.label_rules import is_missing_word
from dlss_dask.scene.transfer.spectral_library import MAX_SPECTRA, MAX_VALUES, SpectralLibrary

log = logging.getLogger("dlss_dask")

NAME = "name"
_DELETED = 1e20  # the USGS writes -1.23e34 for a deleted channel
_FILLS = (-9999, -999, -32768, -32767)
_MANY_BANDS = 20  # with fewer, as in a colour picture, a band may truly be 0 for every class


class Entries(NamedTuple):
    """Spectra on one set of bands, with what the file says of each."""

    values: np.ndarray
    columns: Mapping[str, Sequence[str]]
    """By the file's own headings. The first names the spectra."""
    wavelengths: Sequence[float] | None
    widths: Sequence[float] | None = None
    quantity: str = ""


def check_size(source: object, spectra: int, bands: int) -> None:
    if spectra > MAX_SPECTRA or spectra * bands > MAX_VALUES:
        raise InputError(
            f"{source} has {spectra:,} spectra of {bands:,} bands, and the limits are "
            f"{MAX_SPECTRA:,} spectra and {MAX_VALUES:,} values. Keep the likely materials."
        )


def stated_quantity(text: str) -> str:
    found = re.findall("reflectance|radiance", text.lower())
    return found[0] if len({*found}) == 1 else ""


def without_fills(values: np.ndarray) -> np.ndarray:
    return np.where((np.abs(values) < _DELETED) & ~np.isin(values, _FILLS), values, np.nan)


def _without_blanked_bands(values: np.ndarray) -> np.ndarray:
    """Bands that were cut out, as those of water vapour are, often hold 0 or -1 throughout."""
    blanked = (np.isin(values, (0, -1)) | np.isnan(values)).all(axis=0)
    return np.where(blanked & (blanked.size >= _MANY_BANDS), np.nan, values)


def _class_column(entries: Entries, source: object, field: str | None) -> str:
    """The one that `field` names, the one with a usual name, or the only one there is."""
    headings = list(entries.columns)
    last_resort = column_name(headings[0]) if len(headings) == 1 else None
    chosen = Records(str(source), headings, [], field=field, last_resort=last_resort).class_column()
    return next(heading for heading in headings if column_name(heading) == chosen)


def labelled(
    entries: Entries, source: object, field: str | None, unlabelled: int | None
) -> SpectralLibrary:
    """Without the spectra that have no class or no values."""
    check_size(source, *entries.values.shape)
    heading, names = _class_column(entries, source, field), next(iter(entries.columns.values()))
    labels = []
    for number, cell in enumerate(entries.columns[heading], 1):
        try:
            label = "0" if whole_number(cell.strip()) == 0 else clean_label(cell)
        except InputError as error:
            raise InputError(f"The class of spectrum {number} in {source}: {error}.") from None
        labels.append("" if unlabelled is not None and label == str(unlabelled) else label)
    kept = [row for row, label in enumerate(labels) if label and not is_missing_word(label)]
    if not kept:
        raise InputError(
            f"No spectrum in {source} has a {heading}. Choose another column with {FIELD_FLAG}: "
            f"{listing(list(entries.columns))}."
        )
    if len(kept) < len(labels):
        log.warning("Left out %d spectra that have no %s.", len(labels) - len(kept), heading)
    values = _without_blanked_bands(without_fills(entries.values.astype(float)))
    if not (measured := [row for row in kept if np.isfinite(values[row]).any()]):
        raise InputError(f"No spectrum in {source} has any values. Check the file.")
    if empty := [names[row] or labels[row] for row in sorted({*kept} - {*measured})]:
        log.warning("Left out %d spectra that have no values: %s.", len(empty), listing(empty, 5))
    spectral = (None if own is None else np.array(own, float) for own in entries[2:4])
    return SpectralLibrary(
        [labels[row] for row in measured],
        [" ".join(names[row].split())[:200] or labels[row] for row in measured],
        values[measured],
        next(spectral),
        next(spectral),
        entries.quantity,
    )
