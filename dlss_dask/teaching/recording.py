"""Adds to a store's answers what is new among checked labels, and withdraws answers."""

import dataclasses
import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np

from dlss_dask.active.class_names import class_number, same_label
from dlss_dask.diffusion.settings import MAX_CLASSES
from dlss_dask.errors import InputError
from dlss_dask.labels.parsed_labels import ParsedLabels
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Answers, Batch, Outline, Pixel
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.earlier_batches import (
    dropped_answers,
    earlier_batches,
    note_dropped,
    note_left_out,
    summary,
)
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


def _on_data(scene: AnsweredScene, areas: Sequence[tuple[str, Area]]) -> list[tuple[str, Area]]:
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
    return usable


def _new_areas(
    scene: AnsweredScene, answers: Answers, usable: Sequence[tuple[str, Area]]
) -> list[Outline]:
    in_force = _intact_areas(answers, scene) if usable else set()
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


def _what_is_new(
    scene: AnsweredScene, answers: Answers, parsed: ParsedLabels
) -> tuple[dict[Pixel, str], list[Outline]]:
    """A blank marks its pixel as skipped, but never erases an answer."""
    new = {
        pixel: label
        for pixel, label in parsed.points.items()
        if pixel not in answers.labels or (label and not is_stored_answer(answers, pixel, label))
    }
    areas = _new_areas(scene, answers, parsed.areas)
    return new, areas + named_clusters(scene, answers, parsed.clusters)


def renamed_keys(answers: Answers, batches: Sequence[Batch], labels: set[str]) -> dict[str, str]:
    """The classes that these labels meant in the batches, where they have other names now."""
    earlier = {
        label.casefold(): one.key
        for batch in batches
        for label, key in batch.content["classes"].items()
        if (one := answers.registry.get(key))
    }
    lost = (label for label in labels if not answers.registry.find(label))
    return {label: earlier[label.casefold()] for label in lost if label.casefold() in earlier}


def record(
    scene: AnsweredScene,
    points: Mapping[Pixel, str],
    clusters: Mapping[int, str] | None = None,
    source: str = "",
) -> int:
    """Store what is new as one batch, and return how many answers that is."""
    parsed = ParsedLabels(dict(points), [], dict(clusters or {}), source, False)
    return _store(scene, scene.log.read(), parsed)


def record_file(
    scene: AnsweredScene, parsed: ParsedLabels, withdrawing: Sequence[object], replace: bool
) -> int:
    """As `record`. With `replace`, the same batch withdraws those that the file gave before.

    `withdrawing` is withdrawn first, and only once the new answers are known to be acceptable.
    """
    parsed = dataclasses.replace(parsed, areas=_on_data(scene, parsed.areas))
    withdrawal = _parse_withdrawals(answers := scene.log.read(), withdrawing)
    answers = scene.log.read_without(*withdrawal) if withdrawing else answers
    # Withdrawn ones too, or those that an earlier replacement withdrew would come back.
    replaced = earlier_batches(answers, parsed) if replace else []
    dropped = dropped_answers(answers, replaced, parsed)
    if replaced and (dropped or any(_what_is_new(scene, answers, parsed))):
        answers = scene.log.read_without(withdrawal[0], withdrawal[1] + [b.name for b in replaced])
    else:
        replaced = []
    stored = _store(scene, answers, parsed, withdrawal, replaced)
    if dropped:
        log.warning(
            "Took back %d answer(s) that are no longer in %s: %s. `--withdraw last` undoes that.",
            *(len(dropped), parsed.source, summary(dropped)),
        )
    note_left_out(now := scene.log.read(), parsed)
    if not replace:
        note_dropped(now, parsed, scene.result.window)
    _note_standing(answers, withdrawing)
    return stored


def _store(
    scene: AnsweredScene,
    answers: Answers,
    parsed: ParsedLabels,
    withdrawal: tuple[Sequence[Pixel], Sequence[str]] = ((), ()),
    replaced: Sequence[Batch] = (),
) -> int:
    """`answers` is what stands without `withdrawal` and `replaced`."""
    new, outlines = _what_is_new(scene, answers, parsed)
    _check_limits(answers, new, outlines)
    labels = {*new.values(), *(outline.label or "" for outline in outlines)} - {""}
    fresh = [label for label in labels if not answers.registry.find(label)]
    _store_withdrawal(scene, *withdrawal)
    scene.log.add(
        new,
        outlines,
        keys=renamed_keys(answers, replaced, labels),
        colors={label: parsed.colors[label] for label in fresh if label in parsed.colors},
        withdraw=[batch.name for batch in replaced],
        source=parsed.source,
        layer=parsed.layer,
        replace=bool(replaced),
    )
    registry = scene.log.read().registry
    if "0" in fresh and (zero := registry.find("0")):
        log.info("In a map 0 is nodata, so the class 0 has the value %d there.", zero.value)
    for label in filter(class_number, fresh):
        if (one := registry.find(label)) and str(one.value) != label:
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


def _standing_batches(answers: Answers) -> dict[int, Batch]:
    """By the number that `legend` lists."""
    return {n: one for n, one in enumerate(answers.log, 1) if one.name not in answers.withdrawn}


def _note_standing(answers: Answers, withdrawn: Sequence[object]) -> None:
    """A file's name withdraws only its latest batch, so list its others."""
    for name in dict.fromkeys(str(what).strip() for what in withdrawn):
        batches = _standing_batches(answers).items()
        if others := [str(n) for n, batch in batches if batch.content.get("source") == name]:
            log.warning(
                "Only the latest batch from %s was withdrawn. Its batch(es) %s still stand: "
                "withdraw them by number, or teach the file with --replace.",
                *(name, ", ".join(others)),
            )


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
    in_force = _standing_batches(answers)
    if text == "last":
        own = (
            b
            for b in in_force.values()
            if b.content.get("replace") or not b.content.get("withdraw")
            if "context" not in b.content
        )
        names = [batch.name for batch in own][-1:]
    else:
        names = [
            b.name for n, b in in_force.items() if text in (str(n), b.content.get("source") or None)
        ][-1:]
    if not names:
        raise InputError(
            f"{text!r:.80} is no batch that stands, so nothing was withdrawn. Give last, a batch's "
            "number or file name as `dlss-dask legend` lists them, or ROW,COL."
        )
    return [], names


def _parse_withdrawals(answers: Answers, what: Sequence[object]) -> tuple[list[Pixel], list[str]]:
    found = [_parse_withdrawal(answers, one) for one in what]
    return [at for pixels, _ in found for at in pixels], [n for _, names in found for n in names]


def _store_withdrawal(scene: AnsweredScene, pixels: Sequence[Pixel], names: Sequence[str]) -> None:
    scene.log.add(dict.fromkeys(pixels), withdraw=names, source="withdrawal")


def withdraw(scene: AnsweredScene, what: Sequence[object]) -> None:
    """Withdraw batches, and the answers at pixels. It is a batch itself, so it can be undone."""
    _store_withdrawal(scene, *_parse_withdrawals(scene.log.read(), what))
    _note_standing(scene.log.read(), what)
