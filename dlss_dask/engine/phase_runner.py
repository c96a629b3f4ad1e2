"""Takes a job's phases in order, and gives the runner the tasks that are not yet done."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dlss_dask.engine.staging import reachable
from dlss_dask.engine.task_runner import Call, TaskRunner
from dlss_dask.engine.workspace import Workspace
from dlss_dask.phases import Granularity, Phase, TaskOutput, TaskSpec
from dlss_dask.readers.cube import Cube


def perform(
    space: Workspace,
    task: Callable[..., TaskOutput | None],
    marker: tuple[str, int],
    part: TaskSpec,
    cube: Cube | None,
    stored: np.ndarray | None = None,
) -> None:
    """What a worker does: read the part's pixels, run the task, and then save its findings."""
    space = replace(space, loaded={})
    pixels = [cube.read(part.window, stored)] if cube and part.window else []
    space.save(*marker, **task(space, *part.args, *pixels) or {})


def _side_by_side(phases: Sequence[Phase]) -> Iterator[list[Phase]]:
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
    """Runs phases in one workspace. `cube` is the scene, for those that read it."""

    def __init__(self, runner: TaskRunner, space: Workspace, cube: Cube | None) -> None:
        self._runner, self._space, self._cube = runner, space, cube

    @cached_property
    def _source(self) -> Cube | None:
        if self._cube is None or self._runner.executor.in_process:
            return self._cube
        return reachable(self._cube, self._space, self._runner.check_cancelled)

    def run(self, phases: Sequence[Phase]) -> None:
        for group in _side_by_side(phases):
            first = group[0]
            if first.runs is Granularity.IN_CLIENT:
                first.task(self._space)
            elif first.runs is Granularity.ONCE:
                self._run_singles([phase for phase in group if not self._finished(phase)])
            elif not self._spent(first, phases):
                self._run_parts(first)

    def _finished(self, phase: Phase) -> bool:
        return self._space.done(phase.name) >= set(range(len(phase.parts(self._space.layout))))

    def _spent(self, phase: Phase, phases: Sequence[Phase]) -> bool:
        """Whether a phase's findings are scratch, and all that needs them is done."""
        users = [other for other in phases if phase.name in other.needs]
        if phase.name not in phase.scratch or not users:
            return False
        return all(map(self._finished, users))

    def _call(self, phase: Phase, index: int, part: TaskSpec) -> Call:
        cube = self._source if phase.reads_input else None
        args = (self._space, phase.task, (phase.name, index), part, cube and cube.without_graph())
        return Call(perform, args, cube.deferred(part.window) if cube and part.window else None)

    def _run_singles(self, phases: list[Phase]) -> None:
        if phases:
            calls = [self._call(phase, 0, *phase.parts(self._space.layout)) for phase in phases]
            self._runner.run(phases[0].title, [one.title for one in phases], calls.__getitem__)

    def _run_parts(self, phase: Phase) -> None:
        parts = phase.parts(self._space.layout)
        self._runner.run(
            phase.title,
            [part.label for part in parts],
            lambda index: self._call(phase, index, parts[index]),
            self._space.done(phase.name),
        )
