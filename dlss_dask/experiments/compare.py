"""`compare`: every method on every patch of a scene, with t-tests between the methods."""

import dis
import hashlib
import inspect
import math
import re
import site
import sysconfig
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import partial
from pathlib import PurePath
from types import CodeType
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from dlss_dask.arguments import DaskClient, Size, Source, StoreLike
from dlss_dask.baselines.names import NAMES
from dlss_dask.diffusion.settings import MAX_CLASSES, Settings
from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.job import JobSpec, start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.engine.targets import NewResult
from dlss_dask.errors import InputError
from dlss_dask.experiments.comparison import OUTPUTS, Algorithm, Comparison, Patch
from dlss_dask.inputs.opening import ReadOptions, open_input
from dlss_dask.labels.layers import open_truth, read_classes
from dlss_dask.readers.cube import Cube
from dlss_dask.segmenting.sizing import tile_bytes
from dlss_dask.store.group import Store
from dlss_dask.store.manifest import Attributes
from dlss_dask.tiling import Grid, Layout, Shape, Window, equal_windows, parse_pair, tile_size

if TYPE_CHECKING:
    import xarray as xr


_SMALL_JOB = 20_000
"""Pixels times methods up to which a run with no cluster named stays in this process."""
_PLAIN = int | float | complex | str | bytes | np.generic | slice | range | PurePath | None
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
"""Functions in these folders are known without their globals, which hold caches and counters."""


def _algorithms(methods: Any) -> dict[str, Algorithm]:
    if methods is None:
        methods = NAMES
    elif isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",")]
    if isinstance(methods, Mapping):
        pairs = [(str(name), method) for name, method in methods.items()]
    else:
        several = methods if isinstance(methods, Iterable) else [methods]
        pairs = [(getattr(method, "__name__", str(method)), method) for method in several]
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


def _global_names(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
        elif isinstance(instruction.argval, CodeType):  # a comprehension or an inner function
            yield from _global_names(instruction.argval)


def _identity(value: Any, seen: dict[int, object]) -> object:
    """A function's code and all the plain values that it uses, with one `repr` in every process."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, set | frozenset):
        return sorted(repr(_identity(item, seen)) for item in value)
    if callable(value) or isinstance(value, list | dict):
        if id(value) in seen:  # ends a recursion
            return list(seen).index(id(value))
        seen[id(value)] = value
    if isinstance(value, tuple | list | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    elif isinstance(value, partial):
        parts = [value.func, value.args, *sorted(value.keywords.items())]
    elif isinstance(value, CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    elif inspect.isfunction(value) or inspect.ismethod(value):
        function: Any = value
        code, known = function.__code__, function.__globals__
        parts = [code, function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                parts.append(cell.cell_contents)
        if not code.co_filename.startswith(_LIBRARIES):
            parts += [known.get(name) for name in dict.fromkeys(_global_names(code))]
    else:  # such as a class, a ufunc, or a function under `cache` or numba
        names = ("__name__", "__wrapped__") if callable(value) else ()
        parts = [type(value).__name__, *(getattr(value, name, None) for name in names)]
    return [_identity(part, seen) for part in parts]


def _signature(name: str, algorithm: Algorithm) -> str:
    """A method's name and, for a user's function, a digest of its code and settings."""
    if isinstance(algorithm, str):
        return name if name == algorithm else f"{name} ({algorithm})"
    return f"{name} ({hashlib.sha256(repr(_identity(algorithm, {})).encode()).hexdigest()[:12]})"


class _CompareTarget(NewResult):
    """The target of `compare`. Versions up to 0.2 had shorter digests, which missed globals."""

    def _can_resume(self, old: Attributes, new: Attributes) -> bool:
        before, now = (str(attrs.get("parameters", {}).get("methods")) for attrs in (old, new))
        if before == now or re.sub(r"\(\w{8}\)", "", before) != re.sub(r"\(\w{12}\)", "", now):
            return super()._can_resume(old, new)
        methods = {"methods": old["parameters"]["methods"]}
        super()._can_resume(old, new | {"parameters": new["parameters"] | methods})
        return False  # the same run, as far as it shows, so it is made again


def _grid(scene: Shape, grid: Size | None, tile: Size | None) -> Shape:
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


def compare(
    source: Source,
    store: StoreLike,
    truth: Source,
    *,
    grid: Size | None = None,
    tile: Size | None = None,
    methods: str | Iterable[Algorithm] | Mapping[str, Algorithm] | None = None,
    truth_variable: str | None = None,
    field: str | None = None,
    client: DaskClient | str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Listener = False,
    **options: Unpack[ReadOptions],
) -> "xr.Dataset":
    """Run clustering methods on equal patches of a scene, score them and test the differences.

    Each patch's K is its number of truth classes; patches with fewer than two are left out.
    A method that fails on a patch is recorded in ``error``, and the rest go on.

    Parameters
    ----------
    source, store
        As for `segment`.
    truth : path, URL or array
        A raster of class numbers, in which 0 is unlabelled, or a vector file or sheet.
    truth_variable, field
        As for `score`.
    grid : (int, int) or "RxC", optional
        The rows and columns of patches. Their sides differ by at most one pixel.
    tile : int or (int, int), optional
        In place of `grid`, the size that patches should be near. By default 32.
    methods : list or dict of names and functions, optional
        By default all those in docs/paper.md. A function takes a float image (y, x, band), with
        NaN for nodata, and K, and returns a label map. A dict gives the methods names. A rerun
        knows a function by its code and by the plain values and functions in its defaults, closure,
        ``partial`` and globals. If an array, object or module that it uses has changed, give a new
        store.
    client, workers, overwrite, progress, **options
        As for `segment`.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. docs/store.md lists its variables.
    """
    algorithms, choice = _algorithms(methods), ExecutorChoice(client, workers).resolved()
    cube = open_input(source, options)
    layer = open_truth(truth, cube, truth_variable, options.get("storage_options"), field=field)
    counts = _grid(cube.shape, grid, tile)
    patches = _patches(equal_windows(cube.shape, counts), layer)
    blocks = Grid.of_tiles(cube.shape, (256, 256))
    signatures = [_signature(*pair) for pair in algorithms.items()]
    target = _CompareTarget(
        Store.at(store, options.get("storage_options")),
        "compare",
        cube,
        Layout(blocks, blocks),
        OUTPUTS,
        overwrite,
        parameters={"grid": counts, "methods": signatures},
        facts={"patches_left_out": math.prod(counts) - len(patches)},
        layers={"truth": layer},
    )
    sizes = [math.prod(patch.window.shape) for patch in patches]
    spec = JobSpec(
        target,
        [Comparison(cube, layer, patches, algorithms).phases],
        task_bytes=2 * tile_bytes(max(sizes), cube.stored_shape[2], Settings()),
        small=lambda _: sum(sizes) * len(algorithms) <= _SMALL_JOB,
    )
    with warnings.catch_warnings():  # scikit-learn's own filters interleave in the tasks' threads
        return start_job(spec, choice, progress).result()
