"""Adds to a store's answers what is new among checked labels, and withdraws answers."""

import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np

from dlss_dask.active.class_names import class_number, same_label
from dlss_dask.diffusion.settings import MAX_CLASSES
from dlss_dask.errors import InputError
from dlss_dask.store.answers.answer_log import Answers, Pixel
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Outline
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.pool import ClusterCounts
from dlss_dask.teaching.training import CLUSTER_SAMPLE

log = logging.getLogger("dlss_dask")

MAX_ANSWERS = 100_000
"""Points, lines and polygons, whatever their size."""
_PROBES = 300  # pixels that tell whether an area has any data under it


def is_stored_answer(answers: Answers, pixel: Pixel, label: str) -> bool:
    """Whether a pixel's stored answer is this one, though its class may have been renamed since."""
    one = answers.registry.find(label)
    if one is None:
        return same_label(label, answers.as_written.get(pixel, ""))
    return one.name == answers.labels.get(pixel)


def _intact_areas(answers: Answers, scene: AnsweredScene) -> set[tuple[str | int, bytes]]:
    """The areas that nothing has overridden, by class value and by the label as it was written."""
    window = scene.result.window
    whole = (a for a in answers.areas if a.area.size == a.outline.area.within(window).size)
    return {
        (label, answer.area.runs.tobytes())
        for answer in whole
        for label in (answer.value, str(answer.outline.label).casefold())
    }


def _probe_pixels(area: Area) -> np.ndarray:
    return area.pixels(np.unique(np.linspace(0, area.size - 1, _PROBES).astype(int)))


def _new_areas(
    scene: AnsweredScene, answers: Answers, areas: Sequence[tuple[str, Area]]
) -> list[Outline]:
    if not areas:
        return []
    probes = [_probe_pixels(area) for _, area in areas]
    valid = np.split(scene.reader.valid(np.concatenate(probes)), np.cumsum([*map(len, probes)]))
    usable = [one for one, own in zip(areas, valid, strict=False) if own.any()]
    if not usable:
        raise InputError(
            "Nothing was applied: the labelled areas lie on nodata. Check their place."
        )
    if len(usable) < len(areas):
        log.warning("Left out %d labelled areas that lie on nodata.", len(areas) - len(usable))
    in_force = _intact_areas(answers, scene)
    known = {label: answers.registry.find(label) for label in {label for label, _ in usable}}
    meant = {label: one.value if one else label.casefold() for label, one in known.items()}
    return [
        Outline(label, area)
        for label, area in usable
        if (meant[label], area.runs.astype(np.int64).tobytes()) not in in_force
    ]


def named_clusters(
    scene: AnsweredScene, answers: Answers, names: Mapping[int, str]
) -> list[Outline]:
    """A sample of each cluster whose name is new. It still holds once `labels` has another K."""
    result = scene.result
    named = {answer.outline.cluster: answer.value for answer in answers.clusters}
    new = {}
    for cluster, label in names.items():
        one = answers.registry.find(label)
        if one is None or named.get((result.edition, cluster)) != one.value:
            new[cluster] = label
    if not new:
        return []
    counts, found = ClusterCounts.of(result), []
    for cluster, label in new.items():
        pixels = counts.draw(CLUSTER_SAMPLE, seed=cluster, cluster=cluster)
        found.append(Outline(label, Area.of_pixels(pixels), (result.edition, cluster)))
    return found


def _check_limits(answers: Answers, points: Mapping[Pixel, str], outlines: list[Outline]) -> None:
    labels = [label for label in (answers.labels | dict(points)).values() if label]
    count = len(labels) + len(answers.areas) + len(outlines)
    names = {*labels, *(outline.label or "" for outline in outlines)}
    if len(names) <= 2 * MAX_CLASSES:  # else they are too many however they are looked up
        names = {one.name if (one := answers.registry.find(name)) else name for name in names}
    drawn = {answer.value for answer in (*answers.areas, *answers.clusters)}
    names |= {one.name for one in answers.registry if one.value in drawn}
    if (classes := len({name.casefold() for name in names})) > MAX_CLASSES or count > MAX_ANSWERS:
        raise InputError(
            f"Nothing was applied: that would make {count:,} answers in {classes} classes, and the "
            f"limits are {MAX_ANSWERS:,} and {MAX_CLASSES}. Check the class column; a polygon, or "
            "a class of a label raster, counts as one answer."
        )


def record(
    scene: AnsweredScene,
    points: Mapping[Pixel, str],
    areas: Sequence[tuple[str, Area]] = (),
    clusters: Mapping[int, str] | None = None,
    source: str = "",
    withdrawing: Sequence[object] = (),
) -> int:
    """Store what is new as one batch, and return how many answers that is.

    A blank marks its pixel as skipped, but never erases an answer. `withdrawing` is withdrawn
    first, and only once the new answers are known to be acceptable.
    """
    pixels, names = _parse_withdrawals(scene.log.read(), withdrawing)
    answers = scene.log.read_without(pixels, names) if withdrawing else scene.log.read()
    new = {
        pixel: label
        for pixel, label in points.items()
        if pixel not in answers.labels or (label and not is_stored_answer(answers, pixel, label))
    }
    outlines = _new_areas(scene, answers, areas) + named_clusters(scene, answers, clusters or {})
    _check_limits(answers, new, outlines)
    labels = {*new.values(), *(outline.label for outline in outlines)}
    fresh = [label for label in labels if label and not answers.registry.find(label)]
    _store_withdrawal(scene, pixels, names)
    scene.log.add(new, outlines, source=source)
    for label in filter(class_number, fresh):
        if (one := scene.log.read().registry.find(label)) and str(one.value) != label:
            log.warning(
                "Another class has the value %s for good, so the new class %s has the value %d. If "
                "they are one class, merge them with `legend --rename %s=NAME`.",
                *(label, label, one.value, label),
            )
    return sum(map(bool, new.values())) + len(outlines)


def record_drawn(scene: AnsweredScene, label: str | None, area: Area, source: str) -> bool:
    """Store a stroke or polygon over all that lies under it, points too. None erases.

    Returns whether anything was stored, which it is not for an eraser that meets no answer.
    """
    answers = scene.log.read()
    points = answers.points[:, :2]
    under = dict.fromkeys((row, col) for row, col in points[area.holds(points)].tolist())
    if label is None:
        parts = (answer.area.within(area.box) for answer in answers.areas)
        if not (under or any(part.size and part.minus([area]).size < part.size for part in parts)):
            return False
    else:
        if not scene.reader.valid(_probe_pixels(area)).any():
            raise InputError("Nothing was applied: that lies on nodata. Draw on the image.")
        _check_limits(answers, {}, [Outline(label, area)])
    return bool(scene.log.add(under, [Outline(label, area)], source=source))


def _parse_withdrawal(answers: Answers, what: object) -> tuple[list[Pixel], list[str]]:
    """The points and the names of batches or areas that `what` means."""
    text = ",".join(map(str, what)) if isinstance(what, tuple) else str(what).strip()
    if pixel := re.fullmatch(r"(\d{1,9})\s*,\s*(\d{1,9})", text):
        at = int(pixel[1]), int(pixel[2])
        if at in answers.labels:
            return [at], []
        if names := [one.name for one in answers.areas if one.area.holds(np.array([at]))[0]]:
            return [], names
        raise InputError(f"No answer covers pixel {at}, so nothing was withdrawn.")
    in_force = {
        n: batch for n, batch in enumerate(answers.log, 1) if batch.name not in answers.withdrawn
    }
    if text == "last":
        names = [b.name for b in in_force.values() if not b.content.get("withdraw")][-1:]
    else:
        names = [
            b.name for n, b in in_force.items() if text in (str(n), b.content.get("source") or None)
        ]
    if not names:
        raise InputError(
            f"{text!r:.80} is no batch that stands, so nothing was withdrawn. Give last, a batch's "
            "number or file name as `dlss-dask legend` lists them, or ROW,COL."
        )
    return [], names


def _parse_withdrawals(answers: Answers, what: Sequence[object]) -> tuple[list[Pixel], list[str]]:
    found = [_parse_withdrawal(answers, one) for one in what]
    return [at for pixels, _ in found for at in pixels], [n for _, names in found for n in names]


def _store_withdrawal(scene: AnsweredScene, pixels: list[Pixel], names: list[str]) -> None:
    scene.log.add(dict.fromkeys(pixels), withdraw=names, source="withdrawal")


def withdraw(scene: AnsweredScene, what: Sequence[object]) -> None:
    """Withdraw batches, and the answers at pixels. It is a batch itself, so it can be undone."""
    _store_withdrawal(scene, *_parse_withdrawals(scene.log.read(), what))
