"""The sampling frame: the pixels that a sample stands for, and whether the maps still cover it."""

from dataclasses import asdict
from typing import Any

import numpy as np

from dlss_dask.errors import InputError
from dlss_dask.evaluation.stratified import random_keys
from dlss_dask.georeference import Georeference
from dlss_dask.store.answers.replay import Answers
from dlss_dask.store.answers.validation_log import ValidationSample
from dlss_dask.store.result import Result
from dlss_dask.tiling import Window

DRAW_AGAIN = "draw a new sample with `ask --strategy validation`"


def flat_indices(result: Result, block: Window, chosen: np.ndarray) -> np.ndarray:
    """The chosen pixels of a block, counted row by row through the scene."""
    rows, cols = np.nonzero(chosen)
    return (rows + block.row).astype(np.int64) * result.shape[1] + cols + block.col


def _valid_digest(result: Result) -> str:
    """Tells which pixels have data. It is a sum, so that blocks do not matter."""
    total = 0
    for block in result.blocks:
        nodata = flat_indices(result, block, result.store.read("labels", block) == 0)
        total += int(random_keys(nodata, 0).sum())
    return f"{total % 2**64:016x}"


def describe_frame(result: Result) -> dict[str, Any]:
    georef = result.georeference
    return {
        "shape": list(result.attrs["input_shape"][:2]),
        "window": list(result.window),
        "georeference": georef and asdict(georef),
        "fingerprint": result.attrs.get("input_fingerprint"),
        "run": result.attrs.get("run"),
        "valid": _valid_digest(result),
    }


def row_areas(result: Result) -> np.ndarray | None:
    """The square metres of a pixel in each row, if the CRS tells."""
    georef = result.georeference
    return georef.row_areas(result.shape) if georef else None


def taught_pixel_counts(answers: Answers) -> list[int]:
    """How many pixels are taught: as points, and in areas."""
    return [len(answers.points), sum(int(answer.area.size) for answer in answers.areas)]


def frame_mismatch(result: Result, draw: ValidationSample) -> str | None:
    """Why the draw is no sample of the present maps, if it is none."""
    scene, georef = draw.scene, result.georeference
    if scene["shape"] != list(result.attrs["input_shape"][:2]):
        return "the store now holds a scene of another shape"
    if scene["window"] != list(result.window):
        return "the maps now cover another window"
    then = scene["georeference"] and Georeference(**scene["georeference"])
    if then and georef and not georef.same_grid(then, result.shape):
        return "the store now holds a scene of another place"
    same_run = scene["run"] and scene["run"] == result.attrs.get("run")
    if not same_run and scene["valid"] != _valid_digest(result):
        return "other pixels are nodata now, as after another mask"
    return None


def check_frame(result: Result, draw: ValidationSample) -> None:
    if cause := frame_mismatch(result, draw):
        raise InputError(
            f"The sample {draw.id} does not stand for these maps: {cause}. Segment the scene as it "
            f"was, or {DRAW_AGAIN}."
        )
