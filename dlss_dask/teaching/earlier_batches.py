"""The batches that a file gave when it was taught before, and what of them it no longer holds."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from dlss_dask.labels.parsed_labels import ParsedLabels
from dlss_dask.labels.rasterize import covered_pixels, subtract_area
from dlss_dask.store.answers.replay import Answers, Batch
from dlss_dask.tiling import Window

log = logging.getLogger("dlss_dask")


def earlier_batches(answers: Answers, parsed: ParsedLabels) -> list[Batch]:
    """Those from a file of this name, withdrawn or not. Another layer of it is another file."""
    return [
        batch
        for batch in answers.log
        if parsed.source
        and batch.same_scene
        and batch.content.get("source") == parsed.source
        and not (batch.content.get("legend") or batch.library)
        and len({batch.content.get("layer", ""), parsed.layer} - {""}) < 2
    ]


def dropped_answers(answers: Answers, batches: Sequence[Batch], parsed: ParsedLabels) -> list[str]:
    """What stands of these batches and is not in the file, each as a phrase."""
    names = {batch.name for batch in batches}
    found = [
        f"{label} at {row},{col}"
        for (row, col), label in answers.labels.items()
        if label and answers.given_in[row, col] in names and not parsed.points.get((row, col))
    ]
    if areas := [one for one in answers.areas if one.batch in names]:
        cover = covered_pixels([area for _, area in parsed.areas])
        for one, left in zip(areas, subtract_area([a.area for a in areas], cover), strict=True):
            if left.size:
                row, col, _ = left.runs[0]
                found.append(f"{left.size:,} pixel(s) of {one.outline.label} at {row},{col}")
    return found + [
        f"{one.outline.label} for cluster {cluster[1]}"
        for one in answers.clusters
        if one.batch in names and (cluster := one.outline.cluster)
        if cluster[1] not in parsed.clusters
    ]


def summary(dropped: Sequence[str]) -> str:
    return "; ".join([*dropped[:5], *["…"] * (len(dropped) > 5)])


def note_dropped(answers: Answers, parsed: ParsedLabels, window: Window) -> None:
    """Say what is still taught though the file no longer holds it.

    A query sheet is written anew for each round, so there only the present round counts: the
    batches from the first that shares a pixel with it.
    """
    batches = this_round = earlier_batches(answers, parsed)
    if parsed.query_sheet:
        pixels = {(row + window.row, col + window.col) for row, col in parsed.points}
        shared = (
            place
            for place, batch in enumerate(batches)
            if any(label and (row, col) in pixels for row, col, label in batch.content["answers"])
        )
        this_round = batches[next(shared, len(batches)) :]
    if dropped := dropped_answers(answers, this_round, parsed):
        log.warning(
            "%d answer(s) are no longer in %s, but stay taught: %s. To take them back, %s.",
            *(len(dropped), parsed.source, summary(dropped)),
            "teach it with --replace" if this_round == batches else "use --withdraw ROW,COL",
        )


def note_left_out(answers: Answers, parsed: ParsedLabels) -> None:
    """The same for a copy: a file that repeats most of what others taught, as an export does."""
    own = {batch.name for batch in earlier_batches(answers, parsed)}
    given = [answers.given_in[pixel] for pixel in answers.values()]
    given = [name for name in (*given, *(one.batch for one in answers.areas)) if name not in own]
    names = set(given)
    others = [batch for batch in answers.log if batch.name in names]
    dropped = dropped_answers(replace(answers, clusters=[]), others, parsed)
    if parsed.source and 0 < len(dropped) < len(given) / 2:
        log.warning(
            "%s repeats most answers from other sources, but lacks %d, which stay taught: %s. If "
            "you deleted them, take them back with --withdraw ROW,COL.",
            *(parsed.source, len(dropped), summary(dropped)),
        )
