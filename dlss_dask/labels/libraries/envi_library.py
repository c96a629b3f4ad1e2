"""ENVI spectral libraries, with their classes in the CSV file beside them."""

from pathlib import PurePath

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.labels.files.records import beside, column_name
from dlss_dask.labels.files.table_files import table_rows
from dlss_dask.labels.libraries.entries import NAME, Entries, check_size, stated_quantity
from dlss_dask.readers.images import band_tags, envi_header
from dlss_dask.readers.metadata.attributes import numbers_in
from dlss_dask.readers.metadata.wavelengths import widths_of
from dlss_dask.storage.location import Location

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_NAME_COLUMNS = ("spectra names", "spectra_names", "spectrum name", "spectrum", "name", "names")


def library_header(file: Location, start: bytes) -> Location | None:
    """The header, if this file is a library's header or data."""
    if envi_header.is_header(start):
        header: Location | None = file
    elif file.name.lower().endswith(envi_header.LIBRARY_SUFFIXES):
        if not (header := envi_header.header_of(file)):
            raise InputError(f"The library {file} needs its header. Put the .hdr beside it.")
        return header
    else:
        return None
    return header if header and envi_header.is_library(envi_header.fields_of(header)) else None


def _key(name: str) -> str:
    """A header cannot hold a comma in a name, so writers put a dash or the like."""
    return "".join(filter(str.isalnum, name.casefold()))


def _described(names: list[str], table: Location) -> dict[str, list[str]]:
    """The table's columns, in the order of the spectra."""
    rows = [row for row in table_rows(table)[0] if any(row)]
    starts = (n for n, row in enumerate(rows) if {*map(column_name, row)} & {*_NAME_COLUMNS})
    headings, *rows = rows[next(starts, 0) :] or [[]]
    rows = [row + [""] * (len(headings) - len(row)) for row in rows]
    known = [column_name(heading) for heading in headings]
    by = next((known.index(name) for name in _NAME_COLUMNS if name in known), None)
    keys = [*map(_key, names)]
    if by is not None and keys != [_key(row[by]) for row in rows]:
        by_name = {_key(row[by]): row for row in rows}
        if missing := [name for name, key in zip(names, keys, strict=True) if key not in by_name]:
            raise InputError(f"{table} has no row for the spectrum {missing[0]!r}. Add one.")
        if any(by_name[_key(row[by])] != row for row in rows):
            raise InputError(f"{table} repeats a name, so it must list the spectra in their order.")
        rows = [by_name[key] for key in keys]
    elif len(rows) != len(names):
        raise InputError(
            f"{table} has {len(rows)} rows for {len(names)} spectra. Give each spectrum one."
        )
    places = (place for place, heading in enumerate(headings) if heading and place != by)
    return {headings[place]: [row[place] for row in rows] for place in places}


def read_envi_library(header: Location, given: Location) -> Entries:
    fields, data = envi_header.fields_of(header), given
    if given == header:
        found = envi_header.sibling_files(header, envi_header.LIBRARY_SUFFIXES)
        data = found[0] if found else envi_header.data_of(header)
    bands, count, kind = (
        envi_header.int_field(fields, key, header) for key in ("samples", "lines", "data type")
    )
    order, offset = (
        envi_header.int_field(fields, key, header, 0) for key in ("byte order", "header offset")
    )
    check_size(data, count, bands)
    if kind not in _TYPES:
        raise InputError(f"A library cannot have the 'data type' {kind}, which {header} gives.")
    dtype = np.dtype((">" if order else "<") + _TYPES[kind])
    if not count * bands or data.size() != (size := offset + count * bands * dtype.itemsize):
        raise InputError(
            f"{data} has {data.size():,} bytes, which {header.name} does not describe. Correct its "
            "samples, lines, data type or header offset."
        )
    values = np.frombuffer(data.read(size), dtype, offset=offset).reshape(count, bands)
    values = np.where(np.isin(values, numbers_in(fields.get("data ignore value"))), np.nan, values)
    if len(good := numbers_in(fields.get("bbl"))) == bands:
        values[:, np.equal(good, 0)] = np.nan
    names = [name.strip() for name in fields.get("spectra names", "").strip("{}").split(",")]
    if names == [""]:
        names = [f"spectrum {number + 1}" for number in range(count)]
    if len(names) != count:
        raise InputError(f"{header} names {len(names)} spectra of {count}. Correct it.")
    tags = band_tags.normalise_keys(fields)
    wavelengths = band_tags.from_common_tags({**tags, "band_names": ""}, bands)
    if "wavelength" in fields and not wavelengths and len(numbers_in(tags["wavelength"])) != bands:
        raise InputError(f"{header} does not list {bands} wavelengths. Correct it.")
    table = beside(data, ".csv") or data.sibling(f"{PurePath(data.name).name}.csv")
    columns = {NAME: names} | (_described(names, table) if table.is_visible() else {})
    if len(columns) == 2:  # the table's only column is the class, whatever it is called
        columns.setdefault("label", [*columns.values()][1])
    widths = widths_of(wavelengths, numbers_in(tags.get("fwhm")))
    quantity = stated_quantity(fields.get("z plot titles", ""))
    return Entries(values, columns, wavelengths, [w for _, w in widths] or None, quantity)
