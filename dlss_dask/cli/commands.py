"""Each command calls the Python function of its name, and returns its result as data and text.

`segment` and `teach` run that function's job themselves, as they need no xarray Dataset.
"""

from typing import Any

import dlss_dask
from dlss_dask.cli import display
from dlss_dask.tables import as_text, legend_tables

Output = tuple[Any, str]


def demo(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.demo(progress=progress, **arguments)
    paths = display.facts({name: found[name] for name in ("store", "picture")})
    return found, f"{display.scores(found['scores'], brief=True)}\n\n{paths}"


def info(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.info(**arguments)
    return found, display.facts(found)


def segment(progress: bool, dry_run: bool = False, **arguments: Any) -> Output:
    if dry_run:
        unused = ("store", "client", "overwrite")
        found = dlss_dask.plan(**{n: value for n, value in arguments.items() if n not in unused})
        return found, display.facts(found)
    from dlss_dask.engine.executors import ExecutorChoice
    from dlss_dask.engine.job import run_job
    from dlss_dask.segmenting.submit import segment_spec

    choice = ExecutorChoice(
        arguments.pop("client", None), arguments.pop("workers", None)
    ).resolved()
    run_job(segment_spec(choice, **arguments), choice, progress)
    found, text = _store_summary(arguments)
    if "tile_labels" in found["maps"]:
        text += (
            f"\nThe tiles' DLSS took {found['tile_seconds']:.1f} s of worker time, which "
            "--no-tile-labels would save: only tile_labels needs it."
        )
    return found, text


def apply(progress: bool, **arguments: Any) -> Output:
    dlss_dask.apply(progress=progress, **arguments)
    return _store_summary(arguments | {"store": arguments["new_store"]})


def _store_summary(arguments: dict[str, Any]) -> Output:
    """The main facts of the store that a command has written."""
    found = dlss_dask.info(arguments["store"], storage_options=arguments.get("storage_options"))
    left_out = (
        "kind",
        "format_version",
        "written_by",
        "input",
        "parameters",
        "transform",
        "taught_classes",
        "tile_seconds",
        "notes",  # the run has just said them
    )
    return found, display.facts({name: found[name] for name in found if name not in left_out})


def score(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.score(**arguments)
    return found, display.scores(found)


def compare(
    progress: bool, csv: str | None = None, figure: str | None = None, **arguments: Any
) -> Output:
    for path, suffix in ((csv, ".csv"), (figure, ".png")):
        if path and not path.lower().endswith(suffix):
            raise dlss_dask.InputError(f"{path} must end in {suffix}.")
    dlss_dask.compare(progress=progress, **arguments)
    credentials = arguments.get("storage_options")
    for path in filter(None, (csv, figure)):
        dlss_dask.export(arguments["store"], path, storage_options=credentials)
    return ttest(progress, stores=arguments["store"], storage_options=credentials)


def ttest(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.ttest(**arguments)
    data = {name: variable.values.tolist() for name, variable in found.variables.items()}
    return data | found.attrs, display.comparison(found)


def study(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.study(**arguments)
    return found, display.facts({k: v for k, v in found.items() if not isinstance(v, dict)})


def export(progress: bool, **arguments: Any) -> Output:
    path = dlss_dask.export(**arguments)
    return {"path": path}, display.one_line(path)


def ask(progress: bool, **arguments: Any) -> Output:
    pixels = dlss_dask.ask(**arguments)
    then = "score --truth" if arguments.get("strategy") == "validation" else "teach"
    advice = f"{len(pixels)} pixels are in the sheet. Fill in its label column, then run `{then}`."
    return {"pixels": pixels}, advice


def teach(progress: bool, client: Any = None, workers: Any = None, **arguments: Any) -> Output:
    from dlss_dask.engine.executors import ExecutorChoice
    from dlss_dask.engine.job import run_job
    from dlss_dask.teaching.teach import store_answers, warn_if_untaught

    choice = ExecutorChoice(client, workers).resolved()
    result = run_job(store_answers(**arguments), choice, progress)
    warn_if_untaught(result.attrs)
    taught = result.attrs.get("taught")
    found = result.classes("taught_labels") if taught else []
    classes = [{"name": one.name, "value": one.value, "pixels": one.pixels} for one in found]
    data = {"answers": taught["answers"] if taught else 0, "classes": classes}
    rows = [list(one.values()) for one in classes]
    return data, display.table(["class", "value", "pixels"], rows) if rows else ""


def legend(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.legend(progress=progress, **arguments)
    return found, as_text(legend_tables(found))


def label(progress: bool, **arguments: Any) -> Output:
    dlss_dask.label(**arguments)
    return {}, ""


def curves(progress: bool, **arguments: Any) -> Output:
    found = dlss_dask.curves(**arguments)
    lines = {
        n: "  ".join(f"{count}: {oa:.3f}" for count, oa in c.items())
        for n, c in found["oa"].items()
    }
    return found, display.facts(lines | {name: found[name] for name in ("table", "picture")})


def report(progress: bool, **arguments: Any) -> Output:
    path = dlss_dask.report(**arguments)
    return {"path": path}, display.one_line(path)


def convert(progress: bool, **arguments: Any) -> Output:
    dlss_dask.convert(progress=progress, **arguments)
    return _store_summary(arguments)
