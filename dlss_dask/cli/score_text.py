"""The result of `score` as text for a terminal."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dlss_dask.cli.plain_text import shown, table

Entry = Mapping[str, Any]

_TILES = 30
"""Tiles that are listed. More would scroll the rest away."""
_CLASSES = 40
"""Classes that are listed, for the same reason."""
_COLUMNS = 20
"""Of a confusion matrix. A wider one would wrap."""
_NAME = 28
"""Characters of a class's name in a table."""
_LEFT_OUT = {
    "taught": "taught",
    "nodata": "nodata",
    "unanswered": "without a label",
    "not_drawn": "not drawn",
}


def _short(name: str) -> str:
    """The end stays, as that is often where names differ."""
    name = shown(name)
    return name if len(name) <= _NAME else f"{name[: _NAME - 11]}...{name[-8:]}"


def _figure(entry: Entry, key: str, form: str = ".3f") -> str:
    if entry[key] is None:
        return "-"
    ends = entry.get(f"{key}_interval")
    return f"{entry[key]:{form}}" + (f" ({ends[0]:{form}} to {ends[1]:{form}})" if ends else "")


def _how(entry: Entry) -> str:
    if "tiles" in entry:
        return "matched per tile"
    return "matched" if entry["matched"] else f"by {entry['matching']['by']}"


def _summary(found: Mapping[str, Entry], per_tile: bool) -> str:
    def cells(entry: Entry) -> list[Any]:
        return [*(_figure(entry, key) for key in ("oa", "aa", "kappa")), entry["pixels"]]

    rows = [[f"{name} ({_how(entry)})", *cells(entry)] for name, entry in found.items()]
    tiles = found.get("tile_labels", {}).get("tiles", []) if per_tile else []
    rows += [[f"  tile {t['tile']} at {t['row']},{t['col']}", *cells(t)] for t in tiles[:_TILES]]
    more = len(tiles) - _TILES
    tail = f"\n  and {more} more tiles, which --json lists" if more > 0 else ""
    return table(["map", "OA", "AA", "kappa", "pixels"], rows) + tail


def _per_class(entry: Entry) -> str:
    classes: Sequence[Entry] = entry["per_class"]
    renamed = any(one["map_class"] != one["name"] for one in classes)
    rows = [
        [
            _short(one["name"]),
            *[_short(one["map_class"] or "-")] * renamed,
            *(_figure(one, key) for key in ("users_accuracy", "producers_accuracy", "f1")),
            one["pixels"],
        ]
        for one in classes[:_CLASSES]
    ]
    more = len(classes) - _CLASSES
    tail = f"\nand {more} more classes, which --json lists" if more > 0 else ""
    header = ["class", *["in the map"] * renamed, "user's", "producer's", "F1", "pixels"]
    return table(header, rows) + tail


def _areas(entry: Entry) -> str:
    classes = entry["per_class"][: min(_CLASSES, len(entry["confusion"]["truth"]))]
    units = {"pixels": ",.0f"}
    if classes[0]["area_hectares"] is not None:
        large = max(one["area_hectares"] for one in classes) >= 1
        units["hectares"] = ",.2f" if large else ".3g"
    rows = [
        [_short(one["name"]), *(_figure(one, f"area_{unit}", form) for unit, form in units.items())]
        for one in classes
    ]
    return table(["estimated area", *units], rows)


def _confusion(entry: Entry) -> str:
    """Columns are headed by letters, so that long names do not widen them."""
    matrix, paired = entry["confusion"], len(entry["matching"]["pairs"])
    if len(matrix["truth"]) > _COLUMNS or len(matrix["map"]) > _CLASSES:
        return "The confusion matrix is too large to show; --json gives it."
    letters = [chr(ord("A") + place) for place in range(len(matrix["truth"]))]
    rows = [
        [f"{letters[at] if at < paired else ' '} {_short(name)}", *(n or "." for n in counts)]
        for at, (name, counts) in enumerate(zip(matrix["map"], matrix["counts"], strict=True))
    ]
    keys = [
        f"{letter}: {_short(name)}"
        for at, (letter, name) in enumerate(zip(letters, matrix["truth"], strict=True))
        if at >= paired or name != matrix["map"][at]
    ]
    tail = "\n  ".join(["\nIn the truth:", *keys]) if keys else ""
    return table(["map \\ truth", *letters], rows) + tail


def _details(name: str, entry: Entry) -> Iterator[str]:
    counts = [f"{n:,} {_LEFT_OUT[kind]}" for kind, n in entry["left_out"].items() if n]
    head = f"{name}: {entry['pixels']:,} pixels, with classes paired by {entry['matching']['by']}."
    head += f" Left out: {', '.join(counts)}." if counts else ""
    if sample := entry["pixels"] and entry.get("sample"):
        head += f"\nEstimated from {sample['draw']} and weighted by area, with 95% intervals."
        head += "\nA class's intervals are rough if it has under about 50 answers."
    yield head
    if entry["pixels"]:
        yield _per_class(entry)
        if sample:
            yield _areas(entry)
        yield _confusion(entry)
    if entry["notes"]:
        yield "\n".join(f"Note: {shown(note)}" for note in entry["notes"])


def score_text(found: Mapping[str, Entry], *, brief: bool) -> str:
    """Every map's figures and, unless `brief`, the tiles' and the first scored map's in full."""
    parts = [_summary(found, not brief)]
    for name, entry in () if brief else found.items():
        parts += _details(name, entry)
        if entry["pixels"]:
            break
    return "\n\n".join(parts)
