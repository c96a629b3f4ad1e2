"""Results as text for a terminal."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def shown(value: Any) -> str:
    """A value on one line. Control characters in users' text are escaped."""
    if isinstance(value, Mapping):
        return ", ".join(
            f"{name}={shown(item)}" for name, item in value.items() if item is not None
        )
    if isinstance(value, list | tuple):
        return ", ".join(map(shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.10g}"
    text = "" if value is None else str(value)
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns: the first to the left, the others to the right. Floats get 3 decimals."""
    lines = [list(header)]
    lines += [[f"{v:.3f}" if isinstance(v, float) else shown(v) for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def facts(found: Mapping[str, Any]) -> str:
    """One named value to a line."""
    found = dict(found)
    for name in found.keys() & {"shape", "tile", "block"}:
        found[name] = " × ".join(map(str, found[name]))
    if found.get("wavelengths_nm"):
        found["wavelengths_nm"] = "{:g} to {:g}".format(*found["wavelengths_nm"])
    if not found.get("product", True):
        del found["product"]
    if "nodata_share" in found:
        found["nodata_share"] = f"{found['nodata_share']:.1%}"
    notes = [f"Note: {shown(note)}" for note in found.pop("notes", [])]
    width = max(map(len, found))
    lines = [f"{n.replace('_', ' '):<{width}}  {shown(v) or 'none'}" for n, v in found.items()]
    return "\n".join(lines + notes)


def _matching(figures: Mapping[str, Any]) -> str:
    if "tiles" in figures:
        return "matched per tile"
    return "matched" if figures["matched"] else "as answered"


def scores(found: Mapping[str, Mapping[str, Any]], *, per_tile: bool = True) -> str:
    """The result of `score`."""
    names = ("oa", "aa", "kappa", "pixels")
    rows = [
        [f"{name} ({_matching(figures)})", *(figures[n] for n in names)]
        for name, figures in found.items()
    ]
    tiles = found["tile_labels"]["tiles"] if per_tile else []
    rows += [
        [f"  tile {tile['tile']} at {tile['row']},{tile['col']}", *(tile[n] for n in names)]
        for tile in tiles[:30]
    ]
    more = f"\n  and {len(tiles) - 30} more tiles, which --json lists" if len(tiles) > 30 else ""
    return table(["map", "OA", "AA", "kappa", "pixels"], rows) + more


def comparison(tests: Any) -> str:
    """The result of `ttest`: each method's means, and its test against the best untuned method."""
    from dlss_dask.delivering.ranking_table import summary

    header, rows, notes = summary(tests)
    return "\n".join([table(header, rows), "", *map(shown, notes)])
