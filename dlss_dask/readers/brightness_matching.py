"""Relative radiometric normalisation: a gain and an offset for each part and band of a mosaic."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dlss_dask.readers.cube import Cube
from dlss_dask.readers.overlaps import TOLERANCE, Difference, measure_overlap
from dlss_dask.readers.request import names_text
from dlss_dask.readers.stacks_and_mosaics import (
    Mosaic,
    Piece,
    PiecewiseRaster,
    per_band,
    pixel_bounds,
    pixel_size,
    short_name,
)

_WORD = "matched"
"""In `Cube.revised`, with a digest of the corrections. The input's fingerprint is unchanged."""
_NOTE = "Brightness is "
"""How each of the notes starts."""
_MOST_NEIGHBOURS, _MOST_TRIES = 4, 8
"""Overlaps that are measured for a part, and that are tried to tie it to the others."""
_LEAST_ERROR, _ROUNDS = 1e-4, 10
_ROUND_OFF = 1e-6
"""Offsets below this share of a band's level are 0, or their digits would differ by machine."""
_LONG_CHAIN = 2.5
"""Gains that span so many of the largest step between neighbours may have drifted."""

_Links = dict[tuple[int, int], Difference]


def _place(piece: Piece) -> tuple[float, ...]:
    """Sorts parts whatever order they came in. Overlaps are sampled on the coarser grid."""
    assert piece.cube.georeference
    return (-pixel_size(piece.cube), *piece.cube.georeference.transform, *piece.cube.shape)


def _measure(
    pieces: Sequence[Piece], scale: np.ndarray, offset: np.ndarray
) -> tuple[_Links, np.ndarray]:
    """The differences in the largest overlaps, and the group that these tie each part to."""
    grid = pieces[0].cube.georeference
    assert grid
    boxes = np.array([pixel_bounds(piece.cube, grid) for piece in pieces]).round(3)
    pairs = []
    for one, box in enumerate(boxes):
        sides = np.minimum(box[2:], boxes[:one, 2:]) - np.maximum(box[:2], boxes[:one, :2])
        areas = sides.clip(0).prod(axis=1)
        pairs += [(-areas[other], int(other), one) for other in np.flatnonzero(areas)]
    links, groups, tries = {}, np.arange(len(pieces)), np.zeros(len(pieces), int)
    for _, one, other in sorted(pairs):
        tied = groups[one] == groups[other]
        counts = tries[[one, other]]
        if counts.max() >= _MOST_NEIGHBOURS if tied else counts.min() >= _MOST_TRIES:
            continue
        tries[[one, other]] += 1
        if found := measure_overlap(pieces[one], pieces[other], scale, offset):
            links[one, other] = found
            groups[groups == groups[other]] = groups[one]
    return links, groups


def _adjust(pairs: np.ndarray, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The values (part, band), 0 for the first, that best rise by `steps` along the `pairs`."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    roots = np.sqrt(weights / weights.max())[:, None]
    at = (np.repeat(np.arange(len(pairs)), 2), pairs.ravel())
    design = csc_array(((roots * [-1, 1]).ravel(), at))[:, 1:]
    found = splu((design.T @ design).tocsc()).solve(design.T @ (roots * steps))
    return np.vstack([np.zeros(steps.shape[1]), found])


def _has_drifted(logs: np.ndarray, pairs: np.ndarray, links: Sequence[Difference]) -> bool:
    """Whether the gains pile up into a ramp that the overlaps' own levels do not show.

    That happens if each line is brighter on one side, as the angles of sun and view make it.
    """
    steps = np.abs(np.diff(logs[pairs], axis=1))
    before = np.log([link.level.mean() + np.finfo(float).tiny for link in links])
    after = before + logs[pairs[:, 1]]
    return bool(np.ptp(logs) > _LONG_CHAIN * steps.max() and after.std() > 1.2 * before.std())


def _solve(pairs: np.ndarray, links: Sequence[Difference]) -> tuple[np.ndarray, int] | None:
    """The gains and offsets (2, part, band) of one group, and the part that they match it to."""
    steps = np.log([link.gain for link in links])
    variances = np.array([link.error for link in links]).clip(_LEAST_ERROR) ** 2
    weights = 1 / (variances + TOLERANCE**2)
    for _ in range(_ROUNDS):  # an overlap that the loops around it contradict loses its weight
        logs = _adjust(pairs, steps, weights)
        misfits = np.median(np.abs(logs[pairs[:, 1]] - logs[pairs[:, 0]] - steps), axis=1)
        weights = 1 / (variances + misfits**2)
    overall = np.median(logs, axis=1)
    if _has_drifted(overall, pairs, links):
        return None
    # The reference is the part that most others agree with, and else the middle one.
    alike = [(np.abs(logs - own).max(axis=1) < TOLERANCE).sum() for own in logs]
    reference = int(
        np.lexsort((np.abs(overall - np.median(overall)).round(6), -np.array(alike)))[0]
    )
    gains = np.exp((logs - logs[reference]).round(9))
    means, shifts = np.array([(link.mean, link.offset) for link in links]).swapaxes(0, 1)
    gaps = gains[pairs[:, 0]] * (np.exp(steps) * means + shifts) - gains[pairs[:, 1]] * means
    offsets = _adjust(pairs, gaps * shifts.any(axis=0), weights)
    offsets -= offsets[reference]
    level = np.mean([link.level for link in links], axis=0)
    offsets[np.abs(offsets) < _ROUND_OFF * level] = 0
    same = ((np.abs(gains - 1) < TOLERANCE) & (np.abs(offsets) <= TOLERANCE * level)).all(axis=1)
    gains[same], offsets[same] = 1, 0
    return np.array([gains, offsets]), reference


def _rounded(numbers: np.ndarray) -> tuple[float, ...]:
    """So that another machine's last digits do not make another run."""
    return tuple(float(f"{number:.5g}") + 0.0 for number in numbers)


def _match_mosaic(cube: Cube, mosaic: Mosaic) -> tuple[Mosaic, list[str]]:
    order = sorted(range(len(mosaic.pieces)), key=lambda part: _place(mosaic.pieces[part]))
    pieces = [mosaic.pieces[part] for part in order]
    names = np.array([short_name(piece.cube) for piece in pieces])
    bands = np.sort(pieces[0].bands)
    scale, offset = (np.take(per_band(cube, own), bands) for own in (cube.scale, cube.offset))
    scale[scale == 0] = 1
    links, groups = _measure(pieces, scale, offset)
    matched, notes = list(mosaic.pieces), []
    labels, sizes = np.unique(groups, return_counts=True)
    for group in labels[sizes > 1]:
        members = np.flatnonzero(groups == group)
        own = {pair: link for pair, link in links.items() if groups[pair[0]] == group}
        if all(link.agree for link in own.values()):
            continue
        if not (solved := _solve(np.searchsorted(members, list(own)), list(own.values()))):
            notes.append(
                f"not matched between {names_text(names[members].tolist(), 3)}: each is brighter "
                "on the same side, so gains would pile up from line to line. Correct the lines "
                "for the view angle (BRDF) first, or try --normalize brightness."
            )
            continue
        (gains, offsets), reference = solved
        if not (changed := ((gains != 1) | (offsets != 0)).any(axis=1)).any():
            continue
        stored = (offsets + (gains - 1) * offset) / scale
        for part, *both in zip(members[changed], gains[changed], stored[changed], strict=True):
            at = np.searchsorted(bands, pieces[part].bands)
            gain, shift = (_rounded(numbers[at]) for numbers in both)
            matched[order[part]] = replace(pieces[part], correction=(gain, shift))
        typical = zip(names[members][changed], np.median(gains[changed], axis=1), strict=True)
        notes.append(
            f"matched to {names[members[reference]]} from the overlaps, band by band"
            f"{', with offsets' * bool(offsets.any())}. Median gains: "
            f"{names_text([f'{name} {gain:.3g}' for name, gain in typical], 6)}. --no-guess keeps "
            "the values as they are."
        )
    if not links:
        notes.append("not matched across the seams: the parts share too little unchanged ground.")
    elif len(labels) > 1:
        apart = names[groups != labels[sizes.argmax()]].tolist()
        notes.append(
            f"not matched between {names_text(apart, 6)} and the other parts, since they share "
            "too little unchanged ground."
        )
    return replace(mosaic, pieces=tuple(matched)), [_NOTE + note for note in notes]


def _corrections(cube: Cube) -> list[object]:
    """Those of all the pieces at any depth, each with its place."""
    pieces = getattr(cube.raster, "pieces", ())
    own = [(number, piece.correction) for number, piece in enumerate(pieces) if piece.correction]
    return [*own, *filter(None, map(_corrections, cube.parts))]


def _match(cube: Cube) -> tuple[Cube, list[str]]:
    if not isinstance(cube.raster, PiecewiseRaster):
        return cube, []
    parts = [_match(part) for part in cube.parts]
    raster = cube.raster.with_parts([part for part, _ in parts])
    notes = [note for _, own in parts for note in own]
    if isinstance(raster, Mosaic):
        raster, own = _match_mosaic(cube, raster)
        notes += own
    if not _corrections(replace(cube, raster=raster)):
        return cube, notes
    return replace(cube, raster=replace(raster, dtype=cube.float_type)), notes


def match_brightness(cube: Cube) -> Cube:
    """The cube with the parts of its mosaics matched. Workers get the corrections with it."""
    cube, notes = _match(cube)
    found = _corrections(cube)
    word = f"{_WORD} {hashlib.sha256(repr(found).encode()).hexdigest()[:8]}" if found else None
    return cube.with_notes(*dict.fromkeys(notes), revised=word) if notes else cube


def is_matched(cube: Cube) -> bool:
    return bool(_corrections(cube))


def unmatched(cube: Cube) -> Cube:
    """The cube as it was before `match_brightness`."""
    if not (isinstance(cube.raster, PiecewiseRaster) and is_matched(cube)):
        return cube
    pieces = (replace(p, cube=unmatched(p.cube), correction=None) for p in cube.raster.pieces)
    return replace(
        cube,
        raster=replace(cube.raster, pieces=tuple(pieces), dtype=cube.dtype),
        notes=tuple(note for note in cube.notes if not note.startswith(_NOTE)),
        revised=tuple(word for word in cube.revised if not word.startswith(_WORD)),
    )
