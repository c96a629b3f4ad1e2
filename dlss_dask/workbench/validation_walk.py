"""The page's walk through a validation sample. Its answers are never taught."""

from typing import Any

from dlss_dask.arguments import Source
from dlss_dask.assessing.validation import (
    draw_validation,
    record_validation,
    validation_pixels,
    validation_scores,
    validation_state,
)
from dlss_dask.errors import InputError, check_choice
from dlss_dask.store.result import Result
from dlss_dask.workbench.edits.actions import RequestBody, pixel_field, text_field
from dlss_dask.workbench.edits.guide import Guide
from dlss_dask.workbench.repainter import Repainter


class ValidationWalk:
    """The Validate tool. It keeps nothing itself, so a walk goes on after a reload or a restart."""

    def __init__(
        self, result: Result, repainter: Repainter, guide: Guide, mask: Source | None
    ) -> None:
        self._result, self._repainter, self._guide, self._mask = result, repainter, guide, mask

    def state(self) -> dict[str, Any] | None:
        if not (now := validation_state(self._result)):
            return None
        return {"done": len(now.answers), "total": now.total, "next": next(iter(now.pixels), None)}

    def accuracy(self) -> dict[str, Any]:
        """The entry of `score` (Olofsson's estimator) for the best map, and that map's name."""
        with self._repainter.caught_up() as result:
            now = validation_state(result)
            if not (scores := now and validation_scores(result, now.draw_id)):
                raise InputError("No pixel of the sample has an answer yet. Answer some first.")
        name = next(iter(scores))
        return scores[name] | {"map": name}

    def do(self, sent: RequestBody) -> str:
        action = check_choice("action", text_field(sent, "action"), ["draw", "answer", "undo"])
        if action == "draw":
            with self._repainter.caught_up() as result:
                pixels = draw_validation(result, sent.get("count", 0), mask=self._mask)
            self._guide.reserved, self._guide.current = validation_pixels(result), None
            return f"Drew a sample of {len(pixels):,} pixels."
        if not (now := validation_state(self._result)):
            raise InputError("There is no validation sample. Draw one first.")
        if action == "undo":
            if not now.answers:
                raise InputError("There is nothing to undo in this sample.")
            record_validation(self._result, now.draw_id, [*now.answers][-1], None)
            return "Withdrew the last answer of the sample."
        pixel, label = pixel_field(sent, self._result.shape), text_field(sent, "label")
        record_validation(self._result, now.draw_id, pixel, label)
        where = f"row {pixel[0]}, column {pixel[1]}"
        return f"Stored {label} at {where}, for validation only." if label else f"Skipped {where}."
