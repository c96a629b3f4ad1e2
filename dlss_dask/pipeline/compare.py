"""`compare`: every method on every patch of a scene, with t-tests between the methods."""

import hashlib
import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from dlss_dask.baselines.names import NAMES, TUNED_ON_TRUTH
from dlss_dask.diffusion.settings import MAX_CLASSES, Settings
from dlss_dask.errors import InputError
from dlss_dask.evaluation.ttests import paired_tests
from dlss_dask.io.cube import Cube
from dlss_dask.io.opening import ReadOptions, open_input, open_truth, read_classes
from dlss_dask.io.store import Store
from dlss_dask.pipeline.claim import Claim, claim, describe_run
from dlss_dask.pipeline.executors import Where
from dlss_dask.pipeline.job import start_job
from dlss_dask.pipeline.patches import Algorithm, Patch, run_patch, write_map
from dlss_dask.pipeline.plan import Plan, tile_bytes
from dlss_dask.pipeline.progress_bar import listener_for
from dlss_dask.pipeline.runner import Call, Progress, Runner
from dlss_dask.pipeline.staging import STAGED, reachable
from dlss_dask.tiling import Grid, Shape, Window, equal_windows, parse_pair, tile_size

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")

FIGURES = ("oa", "aa", "kappa", "seconds")
_SMALL_JOB = 20_000
"""Pixels times methods up to which a run with no cluster named stays in this process."""


def _algorithms(methods: Any) -> dict[str, Algorithm]:
    if methods is None:
        methods = NAMES
    elif isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",")]
    if isinstance(methods, Mapping):
        pairs = [(str(name), method) for name, method in methods.items()]
    else:
        listed = methods if isinstance(methods, Iterable) else [methods]
        pairs = [(getattr(method, "__name__", str(method)), method) for method in listed]
    for _, method in pairs:
        if not callable(method) and method not in NAMES:
            hint = "".join(f" Did you mean {n}?" for n in get_close_matches(str(method), NAMES, 1))
            raise InputError(
                f"Unknown method {method!r}.{hint} The methods are {', '.join(NAMES)}."
            )
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError(
            f"methods must name at least one method, each once; got {[name for name, _ in pairs]}. "
            "In Python, a dict gives functions their names."
        )
    return dict(pairs)


def _signature(name: str, algorithm: Algorithm) -> str:
    """A method's name and, for a user's function, a digest that changes with its code."""
    if isinstance(algorithm, str):
        return name if name == algorithm else f"{name} ({algorithm})"
    code = getattr(algorithm, "__code__", None)
    constants = [c for c in code.co_consts if isinstance(c, int | float | str)] if code else []
    content = repr((code.co_code, code.co_names, constants) if code else type(algorithm))
    return f"{name} ({hashlib.sha256(content.encode()).hexdigest()[:8]})"


def _grid(scene: Shape, grid: Any, tile: Any) -> Shape:
    if grid is not None and tile is not None:
        raise InputError("Give either grid or tile, not both.")
    if grid is None:
        return Grid.of_tiles(scene, tile_size(32 if tile is None else tile)).counts
    rows, cols = parse_pair("grid", grid)
    if rows > scene[0] or cols > scene[1]:
        raise InputError(f"grid {rows}x{cols} is finer than the scene, {scene[0]}×{scene[1]}.")
    tile_size((-(-scene[0] // rows), -(-scene[1] // cols)))
    return rows, cols


def _patches(windows: Iterable[Window], truth: Cube) -> list[Patch]:
    """The windows whose truth has two or more classes."""
    patches = []
    for number, window in enumerate(windows):
        count = np.count_nonzero(np.unique(read_classes(truth, window)))
        if count > MAX_CLASSES:
            raise InputError(
                f"The truth has {count} classes in {window}; the limit is {MAX_CLASSES}."
            )
        if count > 1:
            patches.append(Patch(number, window, int(count)))
    if not patches:
        raise InputError("No patch holds two or more classes of the truth. Use larger patches.")
    return patches


@dataclass
class _Comparison:
    """One run of `compare`."""

    cube: Cube
    truth: Cube
    patches: list[Patch]
    algorithms: dict[str, Algorithm]
    blocks: Grid
    claim: Claim
    in_process: bool

    def __call__(self, runner: Runner) -> None:
        space, names, patches = runner.workspace, list(self.algorithms), self.patches
        for note in self.cube.notes:
            log.info(note)
        if self.claim.take_over():
            self._lay_out(space.store)
            space.save("layout", 0)
        source = self.cube
        if not self.in_process:
            source = reachable(source, self.blocks, space, runner.check_cancelled)
        pairs = [(name, patch) for name in names for patch in patches]

        def call(task: int) -> Call:
            name, patch = pairs[task]
            truth = read_classes(self.truth, patch.window)
            args = (space, source.without_graph(), self.algorithms[name], patch, truth, task)
            return Call(run_patch, args, source.deferred(patch.window))

        def describe(task: int) -> str:
            return f"{pairs[task][0]} on patch {pairs[task][1].number} ({pairs[task][1].window})"

        if len(space.done("maps")) < len(names):
            runner.run("patches", len(pairs), call, describe, space.done("patches"))
        calls = [Call(write_map, (space, patches, number)) for number in range(len(names))]
        runner.run("maps", len(names), calls.__getitem__, names.__getitem__, space.done("maps"))
        space.check_lease()
        self._write_tables(space.store, [space.load("maps", n) for n in range(len(names))])
        for phase in (STAGED, "patches"):
            space.folder(phase).remove()
        space.store.mark_complete(self.claim.attrs)

    def _lay_out(self, store: Store) -> None:
        place, scene = self.cube.georeference, self.cube.shape
        store.put_coordinates(place, scene)
        store.create_map("truth", self.blocks, np.int32, "truth class", place)
        for block in self.blocks:
            store.write("truth", block, read_classes(self.truth, block))
        shape, chunks = (len(self.algorithms), *scene), (1, *np.minimum(256, scene).tolist())
        attrs = {"long_name": "cluster in the patch"} | (place.map_attributes() if place else {})
        store.create("labels", ("algorithm", "y", "x"), shape, chunks, np.uint32, attrs)

    def _write_tables(self, store: Store, saved: list[dict[str, np.ndarray]]) -> None:
        for dim in ("algorithm", "versus"):
            store.put(dim, [dim], list(self.algorithms))
        tuned = [algorithm in TUNED_ON_TRUTH for algorithm in self.algorithms.values()]
        store.put("tuned_on_truth", ["algorithm"], tuned)
        store.put("patch", ["patch"], [patch.number for patch in self.patches])
        store.put("patch_classes", ["patch"], [patch.classes for patch in self.patches])
        store.put_windows("patch", [patch.window for patch in self.patches])
        figures = np.array([one["figures"] for one in saved])
        for place, name in enumerate(FIGURES):
            store.put(name, ["algorithm", "patch"], figures[..., place])
        store.put("error", ["algorithm", "patch"], [one["errors"].tolist() for one in saved])
        for name, values in paired_tests(figures[..., 0]).variables().items():
            store.put(name, ["algorithm", "versus"], values)


def compare(
    source: Any,
    store: Any,
    truth: Any,
    *,
    grid: tuple[int, int] | str | None = None,
    tile: int | tuple[int, int] | str | None = None,
    methods: str | Iterable[Algorithm] | Mapping[str, Algorithm] | None = None,
    truth_variable: str | None = None,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Callable[[Progress], None] = False,
    **options: Unpack[ReadOptions],
) -> "xr.Dataset":
    """Run clustering methods on equal patches of a scene, score them and test the differences.

    Each patch's K is its number of truth classes; patches with fewer than two are left out.
    A method that fails on a patch is recorded in ``error``, and the rest go on.

    Parameters
    ----------
    source, store, client, workers, overwrite, progress, **options
        As for `segment`.
    truth, truth_variable
        As for `score`.
    grid : (int, int) or "RxC", optional
        The rows and columns of patches. Their sides differ by at most one pixel.
    tile : int or (int, int), optional
        In place of `grid`, the size that patches should be near. By default 32.
    methods : list or dict of names and functions, optional
        By default all those in docs/paper.md. A function takes a float image (y, x, band), with
        NaN for nodata, and K, and returns a label map. A dict gives the methods names.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. docs/store.md lists its variables.
    """
    algorithms, where = _algorithms(methods), Where(client, workers).resolved()
    cube = open_input(source, options)
    layer = open_truth(truth, cube, truth_variable, options.get("storage_options"))
    counts = _grid(cube.shape, grid, tile)
    patches = _patches(equal_windows(cube.shape, counts), layer)
    blocks = Grid.of_tiles(cube.shape, (256, 256))
    signatures = [_signature(*pair) for pair in algorithms.items()]
    parameters = {"grid": counts, "methods": signatures, "truth": layer.fingerprint()}
    attrs = describe_run("compare", cube, parameters) | {
        "layout": Plan(blocks, blocks).layout(),
        "patches_left_out": math.prod(counts) - len(patches),
    }
    mine = claim(Store.at(store, options.get("storage_options")), cube, attrs, overwrite)
    sizes = [math.prod(patch.window.shape) for patch in patches]
    small = sum(sizes) * len(algorithms) <= _SMALL_JOB
    steps = _Comparison(cube, layer, patches, algorithms, blocks, mine, where.in_process(small))
    return start_job(
        mine.workspace,
        mine.held,
        None if mine.complete else steps,
        where,
        small=small,
        task_bytes=2 * tile_bytes(max(sizes), cube.stored_shape[2], Settings()),
        listener=listener_for(progress),
    ).result()
