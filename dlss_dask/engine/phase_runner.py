"""Takes a job's phases in order, and gives the runner the tasks that are not yet done.

An array that only the client holds is first staged: written into the store, for workers to read.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np

from dlss_dask.engine.task_runner import Call, TaskRunner
from dlss_dask.engine.work_files import PACK
from dlss_dask.engine.workspace import Workspace
from dlss_dask.phases import ArraySpec, Granularity, Phase, TaskOutput, TaskSpec
from dlss_dask.readers.containers.dask_graphs import compute_array
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.rasters import ArrayRaster
from dlss_dask.readers.stacks_and_mosaics import PiecewiseRaster
from dlss_dask.storage.location import remembering_look_ups
from dlss_dask.store.group import Store
from dlss_dask.tiling import Grid

STAGED = "staged"
_SCENE, _MASK, _EXCLUDE, _FIRST_PART = range(4)
_LIGHT_BYTES = 2**24
"""A block with more input than this takes longer to read than its requests take."""


def _stage(cube: Cube, space: Workspace, part: int, check: Callable[[], None]) -> Cube:
    holder, name = Store(space.folder(STAGED)), str(part)
    blocks, whole = space.layout.blocks, replace(cube, mask=None, exclude=None)
    if cube.shape != blocks.scene:
        blocks = Grid.of_tiles(cube.shape, blocks.step)
    shape = (*cube.shape, cube.bands.size)
    if part not in space.done(f"{STAGED}/done"):
        holder.create_layer(ArraySpec(name, cube.float_type.type, "input", shape[2]), blocks, None)
        for block in blocks:
            check()
            lazy = whole.lazy_window(block)
            holder.write(
                name, block, whole.read(block, None if lazy is None else compute_array(lazy))
            )
        space.save(f"{STAGED}/done", part)
    raster = ArrayRaster(partial(holder.array, name), ("y", "x", "band"))
    return Cube(raster, cube.name, shape, cube.float_type, mask=cube.mask, exclude=cube.exclude)


def staged_cube(cube: Cube, space: Workspace, check: Callable[[], None]) -> Cube:
    """A cube with the same values that holds addresses only. `check` may raise to stop."""
    numbers: Iterator[int] = count(_FIRST_PART)

    def staged(cube: Cube, own: int, mask: int, exclude: int) -> Cube:
        def inner(part: Cube, number: int) -> Cube:
            return staged(part, number, next(numbers), next(numbers))

        cube = replace(
            cube,
            mask=cube.mask and inner(cube.mask, mask),
            exclude=cube.exclude and inner(cube.exclude, exclude),
        )
        if isinstance(cube.raster, PiecewiseRaster):
            parts = [replace(inner(part, next(numbers)), geolocation=None) for part in cube.parts]
            return replace(cube, raster=cube.raster.with_parts(parts))
        # Only a whole scene's Dask array is handed to the tasks block by block.
        if cube.array is None or (own == _SCENE and hasattr(cube.array, "dask")):
            return cube
        return _stage(cube, space, own, check)

    return staged(cube, _SCENE, _MASK, _EXCLUDE)


def _run_task(
    space: Workspace,
    task: Callable[..., TaskOutput | None],
    phase: str,
    parts: Mapping[int, TaskSpec],
    cube: Cube | None,
    stored: np.ndarray | None = None,
) -> Exception | None:
    """What a worker does for each part: read its pixels, run the task, and save its output."""
    looked_up: dict[Hashable, Any] = {}
    try:
        with space.for_task(phase) as own:
            for index, part in parts.items():
                at_fault = f"{part.label}: " * (len(parts) > 1)
                with remembering_look_ups(looked_up):
                    pixels = [cube.read(part.window, stored)] if cube and part.window else []
                own.save(phase, index, **task(own, *part.args, *pixels) or {})
            at_fault = ""
    except Exception as error:
        explained = space.explain(error)
        return Exception(f"{at_fault}{explained}") if type(explained) is Exception else explained
    return None


def _concurrent_groups(phases: Sequence[Phase]) -> Iterator[list[Phase]]:
    """The phases in groups: single tasks in a row, of which none needs another, form one."""
    group: list[Phase] = []
    for phase in phases:
        single = all(one.runs is Granularity.ONCE for one in (*group, phase))
        if group and not (single and all(one.name not in phase.needs for one in group)):
            yield group
            group = []
        group.append(phase)
    if group:
        yield group


class PhaseRunner:
    """A runner of phases in one workspace. `cube` is the scene, for those that read it."""

    def __init__(self, runner: TaskRunner, space: Workspace, cube: Cube | None) -> None:
        self._runner, self._space, self._cube = runner, space, cube

    @cached_property
    def _source(self) -> Cube | None:
        if self._cube is None or self._runner.executor.in_process:
            return self._cube
        return staged_cube(self._cube, self._space, self._runner.check_cancelled)

    def run(self, phases: Sequence[Phase]) -> None:
        for group in _concurrent_groups(phases):
            first = group[0]
            if first.runs is Granularity.IN_CLIENT:
                first.task(self._space)
            elif first.runs is Granularity.ONCE:
                self._run_singles([phase for phase in group if not self._is_finished(phase)])
            elif not self._no_longer_needed(first, phases):
                self._run_parts(first)

    def _is_finished(self, phase: Phase) -> bool:
        return self._space.done(phase.name) >= set(range(len(phase.task_specs(self._space.layout))))

    def _no_longer_needed(self, phase: Phase, phases: Sequence[Phase]) -> bool:
        """Whether a phase's output is scratch, and all that needs it is done."""
        users = [other for other in phases if phase.name in other.needs]
        if phase.name not in phase.scratch or not users:
            return False
        return all(map(self._is_finished, users))

    def _call(self, phase: Phase, parts: Mapping[int, TaskSpec]) -> Call:
        cube, window = self._source if phase.reads_input else None, parts[min(parts)].window
        args = (self._space, phase.task, phase.name, parts, cube and cube.without_graph())
        return Call(_run_task, args, cube.lazy_window(window) if cube and window else None)

    def _run_singles(self, phases: list[Phase]) -> None:
        if phases:
            calls = [self._call(one, {0: one.task_specs(self._space.layout)[0]}) for one in phases]
            self._runner.run(phases[0].title, [one.title for one in phases], calls.__getitem__)

    def _parts_per_task(self, phase: Phase, count: int) -> int:
        """Several where the requests would take longer than the work, and tasks are left over."""
        if self._space.store.location.local or phase.heavy or count < 2 * PACK:
            return 1
        if cube := self._source if phase.reads_input else None:
            size = self._space.layout.blocks.largest * cube.stored_shape[2]
            by_block = phase.runs is Granularity.PER_BLOCK and not cube.is_dask
            return PACK if by_block and size * cube.float_type.itemsize <= _LIGHT_BYTES else 1
        return PACK

    def _run_parts(self, phase: Phase) -> None:
        parts, done = phase.task_specs(self._space.layout), self._space.done(phase.name)
        step, numbers = self._parts_per_task(phase, len(parts)), range(len(parts))
        shares = [numbers[first : first + step] for first in numbers[::step]]
        self._runner.run(
            phase.title,
            [" to ".join(parts[n].label for n in sorted({own[0], own[-1]})) for own in shares],
            lambda task: self._call(phase, {n: parts[n] for n in shares[task] if n not in done}),
            [task for task, own in enumerate(shares) if done.issuperset(own)],
        )
