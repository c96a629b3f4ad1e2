"""Searches a surveyed scene for detector faults, and says what was found."""

import logging
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from dlss_dask.phases import WorkStore
from dlss_dask.scene.preprocessing.bad_lines import find_bad_lines
from dlss_dask.scene.preprocessing.destriping import corrections, striped_bands
from dlss_dask.scene.preprocessing.line_sample import FEWEST_PLACES, load_lines, nanquantile
from dlss_dask.scene.preprocessing.repair import FOLDER, STRETCH, Repairs, stretch_number
from dlss_dask.tables import ranges_text

_MARGIN = 32  # lines beyond a stretch; a stripe's estimate hardly depends on farther ones
_FEWEST_LINES = 9  # a narrower scene has no ground to compare a line with
_MOST_NOTES, _MOST_RANGES = 10, 20  # for each axis, and in one list; the rest is counted
_PATCHY_SHARE = 0.2  # a band that costs more of the pixels is named
_LOST_SHARE, _UNSURE_SHARE = 0.01, 0.1  # of the pixels with data; more is worth a warning
_NAMES = ("row", "column")


def _estimate_repairs(sample: np.ndarray) -> Repairs:
    """The repairs that the lines of a sample need."""
    steps = np.diff(sample, axis=0)
    sizes = nanquantile(np.abs(steps), fewest=FEWEST_PLACES)
    bad = find_bad_lines(sample, sizes)
    sample[bad] = steps[bad[1:] | bad[:-1]] = np.nan
    gain, offset = np.ones(bad.shape, np.float32), np.zeros(bad.shape, np.float32)
    if (striped := striped_bands(steps, sizes)).any():
        gain[:, striped], offset[:, striped] = corrections(sample[:, striped])
    return Repairs(bad, gain, offset)


def _search_axis(work: WorkStore, live: np.ndarray, axis: int) -> dict[int, Repairs]:
    found, count = {}, work.layout.scene[axis]
    if count < _FEWEST_LINES or work.layout.scene[1 - axis] < FEWEST_PLACES:
        return {}
    for start in range(0, count, STRETCH):
        stop = min(start + STRETCH + _MARGIN, count)
        lines = range(max(0, min(start - _MARGIN, stop - STRETCH // 4)), stop)
        with np.errstate(all="ignore"):
            judged = _estimate_repairs(load_lines(work, axis, lines, live))
        own = Repairs(*(part[start - lines.start :][:STRETCH] for part in judged))
        if own.bad.any() or _striped(own).any():
            found[stretch_number(axis, start)] = own
            work.save(FOLDER, stretch_number(axis, start), **own._asdict())
    return found


def find_defects(work: WorkStore, live: np.ndarray) -> dict[int, Repairs]:
    """Save and return the repairs of each stretch of lines that needs any."""
    with ThreadPoolExecutor(2) as pool:  # every other task waits for this one
        rows, columns = pool.map(partial(_search_axis, work, live), (0, 1))
    return rows | columns


def _striped(repairs: Repairs) -> np.ndarray:
    return ((repairs.gain != 1) | (repairs.offset != 0)).any(axis=0)


def _numbered(noun: str, numbers: Iterable[int]) -> str:
    """Rising numbers as "band 3" or "bands 0-3,7"."""
    listed = list(numbers)
    return f"{noun}{'s' * (len(listed) > 1)} {ranges_text(listed, _MOST_RANGES)}"


def defect_notes(
    work: WorkStore, bands: np.ndarray | None = None, corner: tuple[int, int] = (0, 0)
) -> list[str]:
    """What was repaired, as sentences.

    If the scene is part of an input, `bands` and `corner` give its bands and first pixel there.
    """
    saved, notes = work.load("statistics"), []
    live = saved["live"]
    numbers = np.arange(live.size) if bands is None else bands

    def where(chosen: np.ndarray) -> str:
        return "all bands" if chosen[live].all() else _numbered("band", numbers[chosen])

    for axis, name in enumerate(_NAMES):
        lines: dict[str, list[int]] = {}
        striped = np.zeros(live.size, bool)
        for number in (int(n) for n in saved.get("repaired", ()) if n % 2 == axis):
            own, first = Repairs(**work.load(FOLDER, number)), corner[axis] + number // 2 * STRETCH
            striped |= _striped(own)
            for line in np.flatnonzero(own.bad.any(axis=1)):
                lines.setdefault(where(own.bad[line]), []).append(first + int(line))
        groups = list(lines.items())
        if rest := sorted(line for _, group in groups[_MOST_NOTES:] for line in group):
            groups[_MOST_NOTES:] = [("various bands", rest)]
        notes += [
            f"Filled dead or hot {_numbered(name, group)} in {text} from the {name}s alongside."
            for text, group in groups
        ]
        if striped.any():
            notes.append(f"Evened out stripes between the {name}s in {where(striped)}.")
    return notes


def band_notes(work: WorkStore, bands: np.ndarray | None = None) -> list[str]:
    """Which bands were weighed down, by their numbers in the input."""
    saved = work.load("statistics")
    numbers = np.arange(saved["live"].size) if bands is None else bands
    causes = {
        "noisy": "much of what varies there is noise",
        "smooth": "what varies there has no edges, and would give contours, not materials",
    }
    return [
        f"Weighed down {_numbered('band', numbers[saved[name]])} (counted from 0): {cause}."
        for name, cause in causes.items()
        if len(saved.get(name, ()))
    ]


def gap_notes(work: WorkStore, bands: np.ndarray | None = None) -> list[tuple[int, str]]:
    """What became of the pixels that lack some bands, with the level at which to log it."""
    saved = work.load("statistics")
    gaps, numbers = saved["gaps"], np.arange(saved["live"].size) if bands is None else bands
    share = float(saved.get("gapped", gaps.max()))
    amount = f"about {share:.0%}" if share >= 0.01 else "under 1%"
    if "unsure" in saved:
        text = f"Filled the gaps in {amount} of the pixels from the bands that they have."
        if saved["unsure"] > _UNSURE_SHARE:
            text += (
                f" Of {saved['unsure']:.0%} of the pixels those tell little, so classes may follow "
                "the gaps: look at the map and its confidence."
            )
            return [(logging.WARNING, text)]
        return [(logging.INFO, text)] if share else []
    text = (
        f"Some bands or dates are missing in {amount} of the pixels, which makes those pixels "
        "nodata. Pass --fill-gaps (fill_gaps=True) to map them from the rest"
    )
    if 0 < (patchy := gaps > _PATCHY_SHARE).sum() < saved["live"].sum():
        text += f", or leave out {_numbered('band', numbers[patchy])} with --bands"
    return [(logging.WARNING if share > _LOST_SHARE else logging.INFO, f"{text}.")] if share else []
