"""Class maps of hyperspectral scenes from few or no labels, by diffusion learning on Dask."""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

from dlss_dask._version import __version__

if TYPE_CHECKING:
    from dlss_dask.assessing.score import score
    from dlss_dask.delivering.export import export
    from dlss_dask.delivering.info import info
    from dlss_dask.delivering.plot import plot
    from dlss_dask.delivering.report import report
    from dlss_dask.diffusion.estimator import DLSS
    from dlss_dask.engine.job import Job
    from dlss_dask.errors import InputError, RunError
    from dlss_dask.experiments.compare import compare
    from dlss_dask.experiments.curves import curves
    from dlss_dask.experiments.demo import demo
    from dlss_dask.experiments.study import study
    from dlss_dask.experiments.ttest import ttest
    from dlss_dask.inputs.open_cube import open_cube
    from dlss_dask.scene.estimator import SceneDLSS
    from dlss_dask.segmenting.apply import apply
    from dlss_dask.segmenting.convert import convert
    from dlss_dask.segmenting.plan import plan
    from dlss_dask.segmenting.segment import segment
    from dlss_dask.segmenting.submit import submit
    from dlss_dask.teaching.ask import ask
    from dlss_dask.teaching.legend import legend
    from dlss_dask.teaching.teach import teach
    from dlss_dask.workbench.server import label

__all__ = [
    "DLSS", "InputError", "Job", "RunError", "SceneDLSS", "__version__", "apply", "ask",
    "compare", "convert", "curves", "demo", "export", "info", "label", "legend", "open_cube",
    "plan", "plot", "report", "score", "segment", "study", "submit", "teach", "ttest",
]  # fmt: skip

# Each name is imported on first use, which keeps `--help` and a worker's start quick.
_FUNCTIONS = {  # each has a module of its name
    "assessing": ("score",),
    "delivering": ("export", "info", "plot", "report"),
    "experiments": ("compare", "curves", "demo", "study", "ttest"),
    "inputs": ("open_cube",),
    "segmenting": ("apply", "convert", "plan", "segment", "submit"),
    "teaching": ("ask", "legend", "teach"),
}
_MODULES = {name: f"{job}.{name}" for job, names in _FUNCTIONS.items() for name in names} | {
    "DLSS": "diffusion.estimator",
    "InputError": "errors",
    "Job": "engine.job",
    "RunError": "errors",
    "SceneDLSS": "scene.estimator",
    "label": "workbench.server",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dlss_dask.inputs.signatures import spell_out

    try:
        value = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    except AttributeError as error:  # Python would take it for "no such name", and drop it
        raise ImportError(f"Cannot import {name}: {error}") from error
    with suppress(LookupError):  # an installation without source files has the shorter help
        spell_out(value, _MODULES)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return list(__all__)
