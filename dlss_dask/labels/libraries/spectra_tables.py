"""Tables of spectra, with a spectrum to each row or to each column."""

import re
from collections.abc import Sequence

import numpy as np

from dlss_dask.active.class_names import is_skip_word
from dlss_dask.errors import InputError
from dlss_dask.labels.files.records import WKT, column_name, places_labels
from dlss_dask.labels.label_rules import is_missing_word
from dlss_dask.labels.libraries.entries import NAME, Entries, check_size, stated_quantity
from dlss_dask.readers.metadata.wavelengths import in_nanometres, widths_of
from dlss_dask.scene.transfer.band_resampling import FEWEST_BANDS

Rows = Sequence[Sequence[str]]

_TITLE_ROWS = 30
_UNIT = r"nm|[uµμ]m|nanomet\w+|micromet\w+|microns?|cm-1"
_BAND = re.compile(
    r"(?i)(?P<word>band|b|x|r|wl|wvl|w|nm|refl?|reflectance|radiance|wavelength)?[ _.]?"
    rf"(?P<number>\d[\d.,' \xa0\u202f]*(?:e[-+]?\d+)?)(?P<narrow>(?<=8)a)?"  # Sentinel-2's B8A
    rf"[ _]?\(?(?P<unit>{_UNIT})?\)?"
)
_WAVELENGTH = (
    r"((band|cent(er|re|ral))[\W_]*)*(wave[ _.]?(len|num)|wellenl|longueur|longitud de).*"
    rf"|(wave[ls]?|wv?l|lambda|λ|{_UNIT})([\W_]+(in|cent(er|re)|{_UNIT}))*\W*(\.\d+)?"
)
_AXIS = re.compile(
    rf"(?i){_WAVELENGTH}|(?=band|cent)([\W_]*(bands?|cent(er|re)s?|wv?l|{_UNIT}))+"
    r"([\W_]*(id|index|no|nr|num|number|name|label|description))?\W*"
)
"""For a whole heading, since Wavellite is a mineral."""
_WIDTHS = re.compile(r"(?i)(band[ _.]?)?fwhm|band[ _.]?width")
_COUNTER = re.compile(r"(?i)|#|id|index|no\.?|number|channel|unnamed.*")
_UNITS = re.compile(rf"(?i)[-\[(]?({_UNIT}|units?)?[\])]?")
_FULL_WIDTH = {0xFEE0 + ord(mark): mark for mark in "0123456789.,-"}
_GROUPED = r"[-+]?[1-9]\d{0,2}(%s\d{3})+"


def _plain_digits(cell: str) -> str:
    return cell if cell.isascii() or any(map(str.isalpha, cell)) else cell.translate(_FULL_WIDTH)


def _numbers(rows: Rows, source: object, what: str) -> np.ndarray:
    """Cells as floats. Which mark is decimal is decided once, for them all."""
    cells = [[re.sub(r"[\s']", "", cell).replace("−", "-") for cell in row] for row in rows]
    texts = {cell.removesuffix("%") for row in cells for cell in row}
    decimal, doubtful = set[str](), set[str]()
    for text in texts:
        if marks := re.findall(r"[.,]", text):
            grouped = re.fullmatch(_GROUPED % re.escape(marks[-1]), text)
            (doubtful if grouped else decimal).add(marks[-1])
    if len(decimal) > 1:
        raise InputError(f"The {what} of {source} mix decimal points and commas. Use one of them.")
    if not decimal and len(doubtful) == 1:
        # All have three digits after the mark. It marks thousands if smaller numbers have none.
        plain = [text for text in texts if re.fullmatch(r"-?\d{3}", text)]
        decimal = set() if plain else doubtful
    marks_out = str.maketrans({mark: "." if mark in decimal else "" for mark in ".,"})

    def number(cell: str) -> float:
        if not cell or is_skip_word(cell) or is_missing_word(cell):
            return np.nan
        try:
            if "_" in cell:
                raise ValueError
            return float(cell.removesuffix("%").translate(marks_out)) / (100 if "%" in cell else 1)
        except ValueError:
            raise InputError(f"{source} has {cell[:40]!r} among its {what}. Correct it.") from None

    return np.array([[*map(number, row)] for row in cells], float)


def _wavelengths(headings: Sequence[str], units: str, source: object) -> tuple[float, ...] | None:
    """None if the bands are only numbered."""
    if bad := [heading for heading in headings if not _BAND.fullmatch(heading)]:
        raise InputError(f"{source} has {bad[0][:40]!r} among its bands. Correct it.")
    matches = [match for match in map(_BAND.fullmatch, headings) if match]
    numbers = _numbers([[match["number"] for match in matches]], source, "bands")[0]
    stated = re.search(rf"(?i)(?<![a-z])({_UNIT})(?![a-z])", f"{matches[0]['unit']} {units}")
    if not stated and (numbers % 1 == 0).all() and numbers.min() < 200:
        if (np.diff(numbers + [0.5 * bool(match["narrow"]) for match in matches]) <= 0).any():
            raise InputError(f"The bands of {source} are out of order. Sort them by their numbers.")
        return None
    if not (found := in_nanometres(numbers, stated and stated[1])):
        raise InputError(f"The bands of {source} are no wavelengths of light. State nm or µm.")
    return found


def _in_rows(headings: Sequence[str], rows: Rows, source: object, title: str) -> Entries | None:
    bands = [place for place, heading in enumerate(headings) if _BAND.fullmatch(heading)]
    if len(bands) < FEWEST_BANDS or len(bands) == len(headings):
        return None
    others = [place for place in range(len(headings)) if place not in bands]
    if all(_BAND.fullmatch(row[others[0]]) for row in rows) and _AXIS.fullmatch(
        headings[others[0]]
    ):
        return None  # spectra in columns, with numbers for names
    if stated := next((r for r in rows if re.fullmatch(_WAVELENGTH, r[others[0]], re.I)), None):
        title, rows = f"{stated[others[0]]} {title}", [row for row in rows if row is not stated]
    wavelengths = _wavelengths([(stated or headings)[place] for place in bands], title, source)
    check_size(source, len(rows), len(bands))
    values = _numbers([[row[place] for place in bands] for row in rows], source, "values")
    is_width = np.array([bool(_WIDTHS.match(row[others[0]])) for row in rows])
    widths = widths_of(wavelengths, values[is_width].ravel().tolist())
    rows = [row for row, width in zip(rows, is_width, strict=True) if not width]
    used = [place for place in others if headings[place] or any(row[place] for row in rows)]
    if not used:
        raise InputError(f"The spectra of {source} have no names. Add a column named class.")
    columns = {headings[place] or NAME: [row[place] for row in rows] for place in used}
    named = [heading for heading in columns if re.search("(?i)name|spectr|sample", heading)]
    columns = {heading: columns[heading] for heading in [*named[:1], *columns]}
    if list(map(column_name, headings[:4])) == ["value", "name", "color", "pixels"]:  # our own
        columns = {NAME: columns[headings[1]]}
    return Entries(values[~is_width], columns, wavelengths, [w for _, w in widths] or None)


def _is_data(row: Sequence[str], axis: int) -> bool:
    """Rows before these give the spectra's classes, which may be whole numbers, or units."""
    fractions = any(re.fullmatch(r"\d*[.,]\d+", cell) for cell in row)
    numbers = all(map(str.isdecimal, [*row[:axis], *row[axis + 1 :]]))
    is_class = re.search("(?i)class|label|level|name", row[axis])
    return bool(_BAND.fullmatch(row[axis]) or fractions or (numbers and not is_class))


def _in_columns(headings: Sequence[str], rows: Rows, source: object, title: str) -> Entries | None:
    axes = [place for place, heading in enumerate(headings) if _AXIS.fullmatch(heading)]
    spectral = [p for p in axes if not re.match(r"(?i)band(?!.*cent)", headings[p])]
    axis = [*spectral, *axes, 0][0]
    first = next((n for n, row in enumerate(rows) if _is_data(row, axis)), len(rows))
    described, rows = rows[:first], rows[first:]
    if len(rows) < FEWEST_BANDS or not (axes or not headings[0]):
        return None
    wavelengths = _wavelengths([row[axis] for row in rows], f"{headings[axis]} {title}", source)
    for other in spectral[1:]:  # as in a sheet with a pair of columns for each spectrum
        one, two = (_numbers([[row[p] for row in rows]], source, "bands")[0] for p in (axis, other))
        if not any(np.allclose(own, own[0], 0.005, 0) for own in (two / one, two * one)):
            raise InputError(
                f"The columns {axis + 1} and {other + 1} of {source} give different wavelengths. "
                "Put spectra with other bands in a file of their own."
            )
    width = [place for place, heading in enumerate(headings) if _WIDTHS.match(heading)]
    places = [p for p in range(len(headings)) if p not in (axis, *axes, *width)]
    counts = [[str(start + n) for n in range(len(rows))] for start in (0, 1)]
    counters = [p for p in places if p < axis or [row[p] for row in rows] in counts]
    places = [p for p in places if not (p in counters and _COUNTER.fullmatch(headings[p]))]
    if not (places := [p for p in places if headings[p] or any(row[p] for row in rows)]):
        return None
    check_size(source, len(places), len(rows))
    values = _numbers([[row[place] for place in places] for row in rows], source, "values").T
    stated = _numbers([[row[place] for place in width] for row in rows], source, "widths")
    columns = {NAME: [headings[place] for place in places]}
    described = [row for row in described if not _UNITS.fullmatch(row[axis])]
    columns |= {row[axis]: [row[place] for place in places] for row in described}
    widths = [w for _, w in widths_of(wavelengths, stated.ravel().tolist())]
    return Entries(values, columns, wavelengths, widths or None)


def read_spectra_table(rows: Rows, source: object) -> Entries | None:
    """None for any other table, such as one that says where its labels lie."""
    rows = [[*map(_plain_digits, row)] for row in rows if any(row)]
    for place, row in enumerate(rows[:_TITLE_ROWS]):
        if places_labels(names := [*map(column_name, row)]) or WKT in names:
            return None
        below = rows[place + 1 :]
        width = max((max(n for n, cell in enumerate(one, 1) if cell) for one in below), default=0)
        if not below or 2 * sum(map(bool, row)) < width or row[0].startswith("#") > (len(row) > 2):
            continue
        headings = [*(cell.lstrip("# ") for cell in row), *[""] * width][: max(width, len(row))]
        table = [[*one, *[""] * len(headings)][: len(headings)] for one in below]
        title = " ".join(cell for one in rows[:place] for cell in one)
        for reader in (_in_rows, _in_columns):
            if found := reader(headings, table, source, title):
                if any(len(one) < len(row) for one in below) or any(
                    any(o[len(row) :]) for o in below
                ):
                    raise InputError(
                        f"The lines of {source} differ in length, so values may be in the wrong "
                        "bands. Give each as many cells as the header."
                    )
                return found._replace(quantity=stated_quantity(f"{title} {' '.join(headings)}"))
    return None
