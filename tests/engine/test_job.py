"""A job that the engine has never heard of, declared as phases."""

from functools import partial

import numpy as np
import pytest

from dlss_dask import RunError
from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.job import JobSpec, start_job
from dlss_dask.engine.targets import NewResult
from dlss_dask.inputs.opening import open_input
from dlss_dask.phases import ArraySpec, Granularity, Phase
from dlss_dask.store.group import Store
from dlss_dask.tiling import Grid, Layout


def run(calls, fail_in=None, progress=False):
    """Writes each pixel's first band less the scene's least."""

    def least(work, block, pixels):
        calls.append("least")
        return {"least": pixels[..., 0].min()}

    def join(work):
        calls.append("join")
        return {"least": min(saved["least"] for saved in work.load_each("least"))}

    def subtract(work, block, pixels):
        if block == fail_in:
            raise RunError("stopped")
        work.write("above", work.layout.blocks[block], pixels[..., 0] - work.load("join")["least"])

    def phases(writer):
        return [
            Phase("least", Granularity.PER_BLOCK, least, reads_input=True, scratch=("least",)),
            Phase("join", Granularity.ONCE, join, ("least",)),
            writer.layout_phase(
                lambda space: space.create(ArraySpec("above", np.float32, "above"))
            ),
            Phase("subtract", Granularity.PER_BLOCK, subtract, ("join",), reads_input=True),
        ]

    cube, grid = open_input("cube.npy", {}), Grid.of_tiles((48, 60), (24, 30))
    target = NewResult(Store.at("out"), "new", cube, Layout(grid, grid), {"above"}, False)
    return start_job(
        JobSpec(target, [phases], 0, lambda _: True), ExecutorChoice(), progress
    ).result()


def test_phases_are_run_resumed_and_reported(scene):
    calls, seen = [], []
    with pytest.raises(RunError, match="stopped"):
        run(calls, fail_in=3)
    finish = partial(run, calls, progress=seen.append)
    np.testing.assert_array_equal(finish().above, scene[0][..., 0] - scene[0][..., 0].min())
    assert calls == ["least"] * 4 + ["join"]
    assert list(dict.fromkeys(step.phase for step in seen)) == ["start", "subtract", "done"]
    seen.clear()
    assert finish().attrs["status"] == "complete" and [step.phase for step in seen] == ["done"]
