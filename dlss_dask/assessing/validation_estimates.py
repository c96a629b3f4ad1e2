"""Accuracies and class areas from a validation sample, by Olofsson's and Stehman's estimators."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import pdtrc

from dlss_dask.active.class_names import class_number
from dlss_dask.assessing.reference_classes import ReferenceClasses
from dlss_dask.assessing.sampling_frame import (
    DRAW_AGAIN,
    check_frame,
    row_areas,
    taught_pixel_counts,
)
from dlss_dask.assessing.scored_classes import TAUGHT, pair_classes
from dlss_dask.errors import InputError
from dlss_dask.evaluation.confusion import accuracy_report, confusion_matrix
from dlss_dask.evaluation.pairing import Pairing, quoted_list
from dlss_dask.evaluation.stratified import Estimate, StratifiedSample
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.answers.replay import Answers, Pixel
from dlss_dask.store.answers.validation_log import ValidationSample
from dlss_dask.store.result import HECTARE, Result

MAX_UNSAMPLED = 0.01
"""The share of the area that may lie in strata without an answer. The intervals grow by it."""
SIGNIFICANCE = 0.01
"""Of a Poisson test. If teaching meets more of the sample than chance would, it was guided."""


def _read_at(result: Result, answers: Answers, pixels: np.ndarray) -> dict[str, np.ndarray]:
    """Each scene-wide map's values at the pixels, and under "taught" the answers'."""
    names = [name for name in result.maps() if name != "tile_labels"]
    found = {name: np.zeros(len(pixels), np.int64) for name in (*names, "taught")}
    blocks = result.blocks
    homes = np.array([blocks.index_at(row, col) for row, col in pixels.tolist()])
    for home in np.unique(homes).tolist():
        block, here = blocks[home], homes == home
        at = tuple((pixels[here] - block[:2]).T)
        found["taught"][here] = answers.to_raster(block)[at]
        for name in names:
            found[name][here] = result.store.read(name, block)[at]
    return found


def _check_untaught(draw: ValidationSample, answers: Answers, taught: np.ndarray) -> None:
    """Refuse a sample that guided the teaching. To drop its taught pixels would drop its errors."""
    strata = np.array(draw.sample)[:, 2]
    weights = StratifiedSample(strata, np.array([one["pixels"] for one in draw.strata])).weights
    as_point = np.array([pixel in answers.values() for pixel in draw.pixels])
    kinds = (taught & as_point, taught & ~as_point)
    for met, now, then in zip(kinds, taught_pixel_counts(answers), draw.lessons, strict=True):
        count = int(met.sum())
        if count and pdtrc(count - 1, max(now - then, count) / weights[met].mean()) < SIGNIFICANCE:
            row, col = draw.pixels[int(np.argmax(met))]
            raise InputError(
                f"{count:,} pixel(s) of the sample {draw.id} have been taught since it was drawn, "
                f"such as ({row}, {col}). That is more than chance explains, so the sample would "
                f"flatter the map. Withdraw those answers, or {DRAW_AGAIN}."
            )


def _interval(found: Estimate | None) -> list[float] | None:
    return None if found is None else [found.low, found.high]


class _Assessment:
    """An accuracy assessment from a draw. Blanks count as missing at random in their stratum."""

    def __init__(
        self,
        result: Result,
        draw: ValidationSample,
        labels: Mapping[Pixel, str],
        legend: Mapping[int, str],
        keys: Mapping[Pixel, str],
    ) -> None:
        self._result, self._draw, self._answers = result, draw, AnswerLog(result).read()
        answered = np.array([bool(labels.get(pixel)) for pixel in draw.pixels])
        drawn = np.array(draw.sample)
        seen, strata = np.unique(drawn[answered, 2], return_inverse=True)
        self._strata = [draw.strata[place] for place in seen]
        sizes = np.array([one["pixels"] for one in self._strata], np.int64)
        self._sample = StratifiedSample(strata, sizes)
        self._missed = [one for one in draw.strata if one not in self._strata]
        self._unseen = float(1 - sizes.sum() / sum(s["pixels"] for s in draw.strata))
        if self._unseen > MAX_UNSAMPLED:
            raise InputError(
                f"{answered.sum():,} of the {len(drawn):,} pixels of {draw.id} have a label, and "
                f"none of them stands for {self._unseen:.0%} of the map. Label more of them, in "
                "the order given."
            )
        values = _read_at(result, self._answers, drawn[:, :2])
        if TAUGHT in values:
            _check_untaught(draw, self._answers, values["taught"] > 0)
        self.maps = {name: at[answered] for name, at in values.items()}
        self._taught = self.maps.pop("taught") > 0
        given = [(labels[at], keys.get(at, "")) for at in draw.pixels if labels.get(at)]
        self._reference = ReferenceClasses(self._answers, draw, legend)
        order = sorted(set(given), key=lambda s: (class_number(s[0]) or 0, s[0].casefold(), s))
        value_of = {answer: self._reference.value(*answer) for answer in order}
        self._truth = np.array([value_of[answer] for answer in given])
        self._categories = self._reference.categories
        areas = row_areas(result)
        measured = areas is not None and self._strata[0]["square_metres"] is not None
        self._areas = areas[drawn[answered, 0]] if areas is not None and measured else None

    def _taught_before(self, pairing: Pairing, name: str, place: int) -> list[dict[str, Any]]:
        """The pixels of a column's class that were taught before the draw, and so not sampled."""
        own = [self._categories[value] for value in pairing.columns[place]]
        names, numbers = {c.name.casefold() for c in own}, {n for c in own for n in c.numbers}
        partner = pairing.rows[place] if name == TAUGHT and place < pairing.pair_count else None
        found = []
        for part in self._draw.taught:
            if one := self._answers.registry.get(part["key"]):
                if one.value == partner or one.name.casefold() in names or one.numbers & numbers:
                    found.append(part)
            elif part["name"].casefold() in names:
                found.append(part)
        return found

    def _area(self, member: np.ndarray, known: list[dict[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {"area_hectares": None, "area_hectares_interval": None}
        units: list[tuple[str, str, int, np.ndarray | None]] = [("area_pixels", "pixels", 1, None)]
        if self._areas is not None:
            units.append(("area_hectares", "square_metres", HECTARE, self._areas))
        for key, size, unit, areas in units:
            share = self._sample.share(member, areas)
            sampled, certain, missed = (
                sum(one[size] for one in part) for part in (self._strata, known, self._missed)
            )
            value, low, high = (s * sampled + certain for s in (share.value, *share[2:]))
            found |= {key: value / unit, f"{key}_interval": [low / unit, (high + missed) / unit]}
        return found

    def _notes(self, pairing: Pairing, matched: bool, left_out: Mapping[str, int]) -> list[str]:
        draw, counts = self._draw, self._sample.counts
        lone = [
            one["name"]
            for one, count in zip(self._strata, counts, strict=True)
            if count == 1 < one["pixels"]
        ]
        missed = [one["name"] for one in self._missed]
        fingerprint = self._result.attrs.get("input_fingerprint")
        untested = left_out["taught"] + left_out["nodata"] == counts.sum()
        notes = {
            "There is no score: every answered pixel has been taught since, or is nodata. Withdraw "
            "what covers them, or draw another sample.": untested,
            f"{left_out['unanswered']:,} drawn pixel(s) have no label. If they were passed over "
            "for being hard to tell, the accuracy is too high.": left_out["unanswered"],
            f"{left_out['taught']:,} drawn pixel(s) have been taught since, no more than chance "
            "explains. They were left out of the accuracies.": left_out["taught"] and not untested,
            f"No answer stands for {quoted_list(missed)}, {self._unseen:.2%} of the area. "
            "The estimates leave that out, and the intervals of OA and areas allow for it.": missed,
            f"Only one answer stands for {quoted_list(lone)}, so the largest possible variance was "
            "taken there.": lone,
            f"The estimates hold within the mask of the draw ({draw.mask}).": draw.mask,
            "The input has changed since the draw. Check that the answers still hold for it.": (
                draw.scene["fingerprint"] != fingerprint
            ),
            "The best match was chosen on this same sample, which flatters a small one.": matched,
        }
        return [*pairing.notes, *self._reference.notes, *(n for n, holds in notes.items() if holds)]

    def entry(self, name: str) -> dict[str, Any]:
        """One map's entry in `score`."""
        sample, draw, values = self._sample, self._draw, self.maps[name]
        taught = self._taught & (name == TAUGHT)
        scored = (values > 0) & ~taught
        pairs, weights = np.column_stack([values, self._truth])[scored], sample.weights[scored]
        pairing = pair_classes(self._result, name, self._answers, self._categories, pairs, weights)
        shares = confusion_matrix(pairing, pairs, weights / weights.sum())
        counts = confusion_matrix(pairing, pairs, np.ones(len(pairs), int))
        entry = accuracy_report(pairing, counts, shares)
        entry["confusion"]["shares"] = shares.tolist()
        rows, columns = pairing.indices(values, self._truth)
        right, width = (rows == columns) & (rows < pairing.pair_count), len(pairing.columns)
        for place, one in enumerate(entry["per_class"]):
            row = place if place < width else place - width + pairing.pair_count
            mapped, true = (rows == row) & (one["map_class"] is not None), columns == place
            # A row and a column at one place are the same class only if they are partners.
            paired = place < pairing.pair_count
            users = sample.users_accuracy(mapped, true & paired, scored)
            producers = sample.producers_accuracy(mapped & paired, true, scored)
            one["users_accuracy_interval"] = _interval(users)
            one["producers_accuracy_interval"] = _interval(producers)
            known = self._taught_before(pairing, name, place) if place < width else []
            one |= self._area(true, known)
        oa, seen = sample.overall_accuracy(right, scored), 1 - self._unseen
        left_out = {
            "taught": int(taught.sum()),
            "nodata": int((~scored & ~taught).sum()),
            "unanswered": len(draw.sample) - len(values),
            "not_drawn": 0,
        }
        return entry | {
            "oa": oa and oa.value,
            "oa_interval": oa and [oa.low * seen, min(oa.high * seen + self._unseen, 1.0)],
            "oa_standard_error": oa and oa.error,
            "left_out": left_out,
            "notes": self._notes(pairing, entry["matched"], left_out),
            "sample": {
                "draw": draw.id,
                "seed": draw.seed,
                "stratified_by": draw.map,
                "drawn": len(draw.sample),
                "answered": len(values),
                "taught_before": sum(one["pixels"] for one in draw.taught),
                "strata": [
                    {"name": one["name"], "pixels": one["pixels"], "answered": int(count)}
                    for one, count in zip(self._strata, sample.counts, strict=True)
                ],
            },
        }


def estimate_scores(
    result: Result,
    draw: ValidationSample,
    labels: Mapping[Pixel, str],
    legend: Mapping[int, str] | None = None,
    keys: Mapping[Pixel, str] | None = None,
) -> dict[str, dict[str, Any]]:
    """Each scene-wide map's entry in `score`. The maps may have changed since the draw.

    `keys` are those of the taught classes that the labels meant when they were given, if known.
    """
    check_frame(result, draw)
    assessment = _Assessment(result, draw, labels, legend or {}, keys or {})
    return {name: assessment.entry(name) for name in assessment.maps}
