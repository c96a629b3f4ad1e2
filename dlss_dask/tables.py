"""Results as tables, laid out once: as text for a terminal, and as HTML for a notebook."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from itertools import groupby
from typing import Any, NamedTuple


def ranges_text(numbers: Iterable[int], most: int | None = None) -> str:
    """Rising numbers as "0-3,7", the form that `bands` takes. Past `most` ranges, a count."""
    groups = groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in run] for _, run in groups]
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:most]]
    rest = sum(map(len, runs[len(texts) :]))
    return ",".join(texts) + f" and {rest} more" * bool(rest)


def one_line(value: Any) -> str:
    """A value on one line. Control characters in users' text are escaped."""
    if isinstance(value, Mapping):
        return "; ".join(
            f"{name}={one_line(item)}" for name, item in value.items() if item is not None
        )
    if isinstance(value, list | tuple):
        return ", ".join(map(one_line, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.10g}"
    text = "" if value is None else str(value)
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


class Table(NamedTuple):
    """Rows under a header, or named values if there is none. Floats get 3 decimals."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    footer: str = ""

    def cells(self) -> list[list[str]]:
        return [
            [f"{value:.3f}" if isinstance(value, float) else one_line(value) for value in row]
            for row in self.rows
        ]

    def text(self) -> str:
        """Aligned columns: the first to the left and, under a header, the others to the right."""
        lines = [list(self.header)] * bool(self.header) + self.cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        pad = str.rjust if self.header else str.ljust
        rows = ([line[0].ljust(widths[0]), *map(pad, line[1:], widths[1:])] for line in lines)
        return "\n".join([*("  ".join(row).rstrip() for row in rows), *filter(None, [self.footer])])

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            found = []
            for at, cell in enumerate(cells):
                side = "right" if at and self.header else "left"
                is_color = re.fullmatch(r"#[0-9a-fA-F]{6}", cell)
                swatch = f'<span style="color:{cell}">&#9632;</span> ' if is_color else ""
                found.append(f'<{tag} style="text-align:{side}">{swatch}{escape(cell)}</{tag}>')
            return f"<tr>{''.join(found)}</tr>"

        head = f"<thead>{row('th', self.header)}</thead>" if self.header else ""
        body = "".join(row("td", cells) for cells in self.cells())
        return f"<table>{head}<tbody>{body}</tbody></table>{_paragraph(self.footer)}"


Block = Table | str


def _paragraph(text: str) -> str:
    return text and f"<p>{'<br>'.join(escape(text.strip()).splitlines())}</p>"


def as_text(blocks: Iterable[Block]) -> str:
    return "\n\n".join(one if isinstance(one, str) else one.text() for one in blocks)


def as_html(blocks: Iterable[Block]) -> str:
    """The classes stop MathJax from reading a name between dollar signs as a formula."""
    body = "".join(_paragraph(one) if isinstance(one, str) else one.html() for one in blocks)
    return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">{body}</div>'


Entry = Mapping[str, Any]

_TILES = 30
"""Tiles that are listed. More would scroll the rest away."""
_CLASSES = 40
"""Classes that are listed, for the same reason."""
_COLUMNS = 20
"""Of a confusion matrix. A wider one would wrap."""
_BATCHES = 10
"""The latest batches of answers, which are listed."""
_NAME = 28
"""Characters of a class's name in a table."""
_LEFT_OUT = {
    "taught": "taught",
    "nodata": "nodata",
    "unanswered": "without a label",
    "not_drawn": "not drawn",
}


def _short_name(name: str) -> str:
    """The end stays, as that is often where names differ."""
    name = one_line(name)
    return name if len(name) <= _NAME else f"{name[: _NAME - 11]}...{name[-8:]}"


def _metric(entry: Entry, key: str, form: str = ".3f") -> str:
    if entry[key] is None:
        return "-"
    ends = entry.get(f"{key}_interval")
    return f"{entry[key]:{form}}" + (f" ({ends[0]:{form}} to {ends[1]:{form}})" if ends else "")


def _matching(entry: Entry) -> str:
    if "tiles" in entry:
        return "matched per tile"
    return "matched" if entry["matched"] else f"by {entry['matching']['by']}"


def _summary(found: Mapping[str, Entry], per_tile: bool) -> Table:
    def cells(entry: Entry) -> list[Any]:
        return [*(_metric(entry, key) for key in ("oa", "aa", "kappa")), entry["pixels"]]

    rows = [[f"{name} ({_matching(entry)})", *cells(entry)] for name, entry in found.items()]
    tiles = found.get("tile_labels", {}).get("tiles", []) if per_tile else []
    rows += [[f"  tile {t['tile']} at {t['row']},{t['col']}", *cells(t)] for t in tiles[:_TILES]]
    more = len(tiles) - _TILES
    tail = f"  and {more} more tiles, which --json lists" if more > 0 else ""
    return Table(["map", "OA", "AA", "kappa", "pixels"], rows, tail)


def _per_class(entry: Entry) -> Table:
    classes: Sequence[Entry] = entry["per_class"]
    renamed = any(one["map_class"] != one["name"] for one in classes)
    rows = [
        [
            _short_name(one["name"]),
            *[_short_name(one["map_class"] or "-")] * renamed,
            *(_metric(one, key) for key in ("users_accuracy", "producers_accuracy", "f1")),
            one["pixels"],
        ]
        for one in classes[:_CLASSES]
    ]
    more = len(classes) - _CLASSES
    tail = f"and {more} more classes, which --json lists" if more > 0 else ""
    header = ["class", *["in the map"] * renamed, "user's", "producer's", "F1", "pixels"]
    return Table(header, rows, tail)


def _areas(entry: Entry) -> Table:
    classes = entry["per_class"][: min(_CLASSES, len(entry["confusion"]["truth"]))]
    units = {"pixels": ",.0f"}
    if classes[0]["area_hectares"] is not None:
        large = max(one["area_hectares"] for one in classes) >= 1
        units["hectares"] = ",.2f" if large else ".3g"
    rows = [
        [
            _short_name(one["name"]),
            *(_metric(one, f"area_{unit}", form) for unit, form in units.items()),
        ]
        for one in classes
    ]
    return Table(["estimated area", *units], rows)


def _confusion(entry: Entry) -> Block:
    """Columns are headed by letters, so that long names do not widen them."""
    matrix, paired = entry["confusion"], len(entry["matching"]["pairs"])
    if len(matrix["truth"]) > _COLUMNS or len(matrix["map"]) > _CLASSES:
        return "The confusion matrix is too large to show; --json gives it."
    letters = [chr(ord("A") + place) for place in range(len(matrix["truth"]))]
    rows = [
        [f"{letters[at] if at < paired else ' '} {_short_name(name)}", *(n or "." for n in counts)]
        for at, (name, counts) in enumerate(zip(matrix["map"], matrix["counts"], strict=True))
    ]
    keys = [
        f"{letter}: {_short_name(name)}"
        for at, (letter, name) in enumerate(zip(letters, matrix["truth"], strict=True))
        if at >= paired or name != matrix["map"][at]
    ]
    tail = "\n  ".join(["In the truth:", *keys]) if keys else ""
    return Table(["map \\ truth", *letters], rows, tail)


def _details(name: str, entry: Entry) -> Iterator[Block]:
    counts = [f"{n:,} {_LEFT_OUT[kind]}" for kind, n in entry["left_out"].items() if n]
    head = f"{name}: {entry['pixels']:,} pixels, with classes paired by {entry['matching']['by']}."
    head += f" Left out: {', '.join(counts)}." if counts else ""
    if sample := entry["pixels"] and entry.get("sample"):
        head += f"\nEstimated from {sample['draw']} and weighted by area, with 95% intervals."
        head += "\nA class's intervals are wide if it has under about 50 answers."
    yield head
    if entry["pixels"]:
        yield _per_class(entry)
        if sample:
            yield _areas(entry)
        yield _confusion(entry)
    if entry["notes"]:
        yield "\n".join(f"Note: {one_line(note)}" for note in entry["notes"])


def score_tables(found: Mapping[str, Entry], *, brief: bool = False) -> list[Block]:
    """The result of `score`: each map's line and, unless `brief`, the first map's details."""
    parts: list[Block] = [_summary(found, not brief)]
    for name, entry in () if brief else found.items():
        parts += _details(name, entry)
        if entry["pixels"]:
            break
    return parts


_BAND_LISTS = {"bands_dropped", "bands_marked_bad", "bands_missing", "bands_constant"}


def fact_table(found: Mapping[str, Any]) -> Table:
    """One named value to a line."""
    found = dict(found)
    for name in found.keys() & {"shape", "tile", "block"}:
        found[name] = " × ".join(map(str, found[name]))
    if found.get("wavelengths_nm"):
        found["wavelengths_nm"] = "{:g} to {:g}".format(*found["wavelengths_nm"])
    if not found.get("product", True):
        del found["product"]
    for name in ("nodata_share", "novel_share"):
        if found.get(name) is not None:
            found[name] = f"{found[name]:.1%}"
    for name in found.keys() & _BAND_LISTS:
        found[name] = found[name] and f"{found[name]} (band numbers, from 0)"
    for name in found.keys() & {"scale", "offset"}:
        if len(found[name]) > 1:
            found[name] = f"{min(found[name]):g} to {max(found[name]):g}, by band"
    notes = [f"Note: {one_line(note)}" for note in found.pop("notes", [])]
    rows = [[name.replace("_", " "), one_line(value) or "none"] for name, value in found.items()]
    return Table((), rows, "\n".join(notes))


def legend_tables(found: Mapping[str, Sequence[Entry]]) -> list[Block]:
    """The result of `legend`: the classes, or else the clusters, and the latest batches."""

    def table(rows: Sequence[Entry], *names: str) -> Table:
        return Table(names, [[row[name] for name in names] for row in rows])

    parts: list[Block]
    if found["classes"]:
        parts = [table(found["classes"], "name", "value", "color", "answers", "pixels")]
    else:
        parts = ["No class is taught yet. Name a cluster with --rename 'class 1=NAME'."]
        parts.append(table(found["clusters"], "name", "value", "color", "pixels"))
    if near := [
        [one["name"] * (not place), it["name"], it["class"], f"{it['angle']:.1f}°"]
        for one in found["clusters"]
        for place, it in enumerate(one.get("nearest", ()))
    ]:
        parts.append(Table(["cluster", "nearest spectra", "class", "angle"], near))
    if batches := found["batches"][-_BATCHES:]:
        parts.append(table(batches, "batch", "time", "source", "answers", "withdrawn"))
    return parts


class Facts(dict[str, Any]):
    """A dict that IPython shows as a table. It pickles as a plain one, which any program reads."""

    def _blocks(self) -> list[Block]:
        return [fact_table(self)]

    def _repr_html_(self) -> str:
        return as_html(self._shown())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(as_text(self._shown()))

    def _shown(self) -> list[Block]:
        try:
            return self._blocks()
        except (LookupError, TypeError, ValueError):  # its owner has changed it
            return [repr(self)]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class Scores(Facts):
    """The dict that `score` returns."""

    def _blocks(self) -> list[Block]:
        return score_tables(self)


class Legend(Facts):
    """The dict that `legend` returns."""

    def _blocks(self) -> list[Block]:
        return legend_tables(self)
