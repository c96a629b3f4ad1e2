"""`legend`: list and change the taught classes, and name clusters."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from dlss_dask.active.class_names import class_number, clean_label
from dlss_dask.arguments import Address, DaskClient, StorageOptions, StoreLike
from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.job import run_job
from dlss_dask.engine.progress import Listener
from dlss_dask.errors import InputError
from dlss_dask.labels.files.legend_file import read_legend
from dlss_dask.labels.label_rules import LabelRules
from dlss_dask.storage.location import Location
from dlss_dask.store.result import Result
from dlss_dask.tables import Legend
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.class_edits import LegendEditor
from dlss_dask.teaching.recording import named_clusters
from dlss_dask.teaching.taught_map import repaint_spec

Changes = Mapping[Any, Any] | Iterable[str] | str | None


def _parse_changes(option: str, changes: Changes, editor: LegendEditor) -> dict[object, Any]:
    """From a dict, or texts such as OLD=NEW. A class's name may itself hold an equals sign."""
    if changes is None or isinstance(changes, Mapping):
        return dict(changes or {})
    found: dict[object, Any] = {}
    for text in [changes] if isinstance(changes, str) else changes:
        cuts = [(text[: m.start()], text[m.end() :]) for m in re.finditer("=", str(text))]
        if not cuts:
            raise InputError(f"{option} needs CLASS=NEW, with an equals sign; got {text!r:.110}.")
        found.update([next((cut for cut in cuts if editor.lookup(cut[0])), cuts[0])])
    return found


def _pop_clusters(
    renames: dict[object, Any], editor: LegendEditor, result: Result
) -> dict[int, str]:
    """Take out of `renames` those that mean a class of `labels`, and no taught class."""
    known, found = {one.value for one in result.classes("labels")}, {}
    for old in [old for old in renames if not editor.lookup(old)]:
        number = re.fullmatch(r"(?i)(?:class|cluster)? ?(\d{1,3})", clean_label(old))
        if number and int(number[1]) in known and clean_label(renames[old]):
            found[int(number[1])] = clean_label(renames.pop(old))
    return found


def _summary(result: Result) -> dict[str, Any]:
    scene = AnsweredScene(result)
    answers = scene.log.read()
    painted = result.classes("taught_labels") if result.attrs.get("taught") else []
    pixels = {one.value: one.pixels for one in painted}
    classes = [
        {"value": one.value, "name": one.name, "color": one.color}
        | {"answers": answers.counts[one.value], "pixels": pixels.get(one.value, 0)}
        for one in answers.legend_classes(pixels)
    ]
    batches = [
        {"batch": number, "time": batch.content["time"], "source": batch.content.get("source", "")}
        | {"answers": batch.size, "withdrawn": batch.name in answers.withdrawn}
        for number, batch in enumerate(answers.log, 1)
    ]
    clusters = [one._asdict() for one in result.classes("labels")]
    if nearest := scene.libraries.nearest_spectra(answers):
        clusters = [one | {"nearest": nearest.get(one["value"], [])} for one in clusters]
    return Legend(classes=classes, clusters=clusters, batches=batches)


def legend(
    store: StoreLike,
    file: Address | None = None,
    *,
    rename: Changes = None,
    color: Changes = None,
    delete: Iterable[str | int] | str | int = (),
    client: DaskClient | str | None = None,
    workers: int | None = None,
    progress: bool | Listener = False,
    storage_options: StorageOptions = None,
) -> dict[str, Any]:
    """List the taught classes, after any changes. A class keeps its value for good.

    The changes are one batch, which ``teach(store, withdraw="last")`` undoes.

    Parameters
    ----------
    store, storage_options
        As for `ask`.
    file : path, optional
        A CSV with two or all of the columns value, name and color. It names and colours classes,
        and declares those that have no answers yet.
    rename : dict or list of "OLD=NEW", optional
        Taking another class's name merges the two. ``"class 3"`` names that cluster of
        ``labels``, which counts as a weak answer.
    color : dict or list of "NAME=COLOR", optional
        A colour is #rrggbb or a CSS name.
    delete : name or list of names, optional
        Classes to remove, with their answers.
    client, workers, progress
        As for `segment`.

    Returns
    -------
    dict
        Lists of the ``classes``, the ``clusters`` of ``labels``, and the ``batches`` of answers.
        Once a library is taught, each cluster has its ``nearest`` spectra, with their ``name``,
        ``class`` and spectral ``angle`` in degrees.
    """
    executor = ExecutorChoice(client, workers).resolved()
    scene = AnsweredScene(result := Result.open(store, "segment", storage_options))
    editor = LegendEditor(scene.log.read())
    sheet = None if file is None else Location.of(file, storage_options)
    editor.apply_legend(
        read_legend(sheet, LabelRules.of(scene.log.read()).classes) if sheet else []
    )
    renames = _parse_changes("rename", rename, editor)
    clusters = named_clusters(scene, scene.log.read(), _pop_clusters(renames, editor, result))
    editor.rename(renames)
    for outline in clusters:
        assert outline.label and outline.cluster
        editor.add(outline.label, class_number(outline.label) or outline.cluster[1])
    for label, shade in _parse_changes("color", color, editor).items():
        editor.recolor(label, str(shade))
    for label in [delete] if isinstance(delete, str | int) else delete or ():
        editor.delete(label)
    if editor.commit(scene.log, clusters, sheet.name if sheet else "legend"):
        run_job(repaint_spec(result, None), executor, progress)
    location = result.store.location
    return _summary(Result.open(location.url, "segment", location.options))
