"""Each command calls the Python function of its name, and returns its result as data and text."""

from typing import Any

import dlss_dask
from dlss_dask.cli import text

Output = tuple[Any, str]


def demo(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.demo(progress=progress, **arguments)
    paths = text.facts({name: found[name] for name in ("store", "picture")})
    return found, f"{text.scores(found['scores'], per_tile=False)}\n\n{paths}"


def info(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.info(**arguments)
    return found, text.facts(found)


def segment(progress: bool, **arguments: Any) -> Output:
    dlss_dask.segment(progress=progress, **arguments)
    found = dlss_dask.info(arguments["store"], storage_options=arguments.get("storage_options"))
    left_out = ("kind", "format_version", "written_by", "input", "parameters", "transform")
    return found, text.facts({name: found[name] for name in found if name not in left_out})


def score(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.score(**arguments)
    return found, text.scores(found)
