"""Recognises the filled sheet of a validation sample, and scores the maps with it."""

from collections.abc import Mapping
from typing import Any

from dlss_dask.assessing.sampling_frame import check_fit
from dlss_dask.assessing.validation_estimates import estimates
from dlss_dask.errors import InputError
from dlss_dask.evaluation.pairing import listed
from dlss_dask.labels.files.records import PIXEL, Records, cell_text
from dlss_dask.labels.labelled_pixels import LabelledPixels
from dlss_dask.labels.parsed_labels import draw_ids
from dlss_dask.store.answers.validation_log import Draw, ValidationLog
from dlss_dask.store.result import Result

_MOST = 0.5
"""A sheet without ids is a draw's if more than this of its lines are pixels of that draw."""


def _named_draw(kept: ValidationLog, sheet: Records) -> Draw | None:
    if len(ids := draw_ids(sheet)) > 1:
        raise InputError(
            f"{sheet.name} mixes the validation samples {listed(ids)}, whose pixels have different "
            "weights. Score each from its own sheet."
        )
    return kept.draw(ids[0]) if ids else None


def _likely_draw(kept: ValidationLog, sheet: Records) -> Draw | None:
    """Scored as a plain truth, a sheet that lost its ids would overweigh the rare classes."""
    if not (sheet.has(*PIXEL) and (ids := kept.ids())):
        return None
    lines = [
        tuple(cell_text(record.cells.get(name)).removesuffix(".0") for name in PIXEL)
        for record in sheet.records
    ]

    def shared(draw: Draw) -> int:
        return len({(str(row), str(col)) for row, col in draw.pixels}.intersection(lines))

    best = max(map(kept.draw, reversed(ids)), key=lambda draw: (shared(draw), -len(draw.sample)))
    return best if shared(best) > _MOST * len(lines) else None


def sheet_scores(
    result: Result, sheet: Records, legend: Mapping[int, str]
) -> dict[str, dict[str, Any]] | None:
    """The estimates from a validation sheet; None for any other sheet or vector file."""
    kept = ValidationLog(result)
    named = _named_draw(kept, sheet)
    if not (draw := named or _likely_draw(kept, sheet)):
        return None
    check_fit(result, draw)
    marks = LabelledPixels(
        sheet, sheet.class_column(), result.georeference, result.shape, strict=False
    )
    drawn, points = set(draw.pixels), marks.checked().points
    labels = {pixel: label for pixel, label in points.items() if pixel in drawn}
    added = len(marks.areas) + sum(bool(label) for at, label in points.items() if at not in drawn)
    found = estimates(result, draw, labels, legend)
    for entry in found.values():
        entry["left_out"]["not_drawn"] = added
        if added:
            entry["notes"].append(
                f"{added:,} answer(s) are for places that were not drawn, as when a line is added "
                "or a point is moved. They were left out."
            )
        if not named:
            entry["notes"].append(
                f"The sheet names no draw, but its pixels are those of {draw.id}."
            )
    return found
