"""Results as text for a terminal."""

from collections.abc import Mapping
from typing import Any

from dlss_dask.cli.plain_text import shown, table
from dlss_dask.cli.score_text import score_text

__all__ = ["comparison", "facts", "scores", "shown", "table"]
_BAND_LISTS = {"bands_dropped", "bands_marked_bad", "bands_missing", "bands_constant"}


def facts(found: Mapping[str, Any]) -> str:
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
    notes = [f"Note: {shown(note)}" for note in found.pop("notes", [])]
    width = max(map(len, found))
    lines = [f"{n.replace('_', ' '):<{width}}  {shown(v) or 'none'}" for n, v in found.items()]
    return "\n".join(lines + notes)


def scores(found: Mapping[str, Mapping[str, Any]], *, per_tile: bool = True) -> str:
    """The result of `score`. Without `per_tile`, only one line for each map."""
    return score_text(found, brief=not per_tile)


def comparison(tests: Any) -> str:
    """The result of `ttest`: each method's means, and its test against the best untuned method."""
    from dlss_dask.delivering.ranking_table import summary

    header, rows, notes = summary(tests)
    return "\n".join([table(header, rows), "", *map(shown, notes)])
