"""Class maps of hyperspectral scenes from few or no labels, by diffusion learning on Dask."""

from importlib import import_module

from dlss_dask._version import __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from dlss_dask.diffusion.estimator import DLSS
    from dlss_dask.errors import InputError, RunError
    from dlss_dask.io.opening import open_cube
    from dlss_dask.pipeline.compare import compare
    from dlss_dask.pipeline.convert import convert
    from dlss_dask.pipeline.dry_run import plan
    from dlss_dask.pipeline.info import info
    from dlss_dask.pipeline.score import score
    from dlss_dask.pipeline.segment import segment, submit
    from dlss_dask.pipeline.teach import ask, teach
    from dlss_dask.pipeline.ttest import ttest
    from dlss_dask.scene.estimator import SceneDLSS
    from dlss_dask.viewer.curves import curves
    from dlss_dask.viewer.demo import demo
    from dlss_dask.viewer.export import export
    from dlss_dask.viewer.page.server import label
    from dlss_dask.viewer.report import report
    from dlss_dask.viewer.study import study

__all__ = [
    "DLSS",
    "InputError",
    "RunError",
    "SceneDLSS",
    "__version__",
    "ask",
    "compare",
    "convert",
    "curves",
    "demo",
    "export",
    "info",
    "label",
    "open_cube",
    "plan",
    "report",
    "score",
    "segment",
    "study",
    "submit",
    "teach",
    "ttest",
]

# Each name is imported on first use, which keeps `--help` and a worker's start quick.
_MODULES = {
    "DLSS": "diffusion.estimator",
    "InputError": "errors",
    "RunError": "errors",
    "SceneDLSS": "scene.estimator",
    "ask": "pipeline.teach",
    "compare": "pipeline.compare",
    "convert": "pipeline.convert",
    "curves": "viewer.curves",
    "demo": "viewer.demo",
    "export": "viewer.export",
    "info": "pipeline.info",
    "label": "viewer.page.server",
    "open_cube": "io.opening",
    "plan": "pipeline.dry_run",
    "report": "viewer.report",
    "score": "pipeline.score",
    "segment": "pipeline.segment",
    "study": "viewer.study",
    "submit": "pipeline.segment",
    "teach": "pipeline.teach",
    "ttest": "pipeline.ttest",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
