"""What the page can store. Each action is one batch, on disk before it says what it did.

Undo and redo follow from the log, so they outlive the page.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dlss_dask.active.class_names import clean_label
from dlss_dask.errors import InputError, check_choice, check_integer
from dlss_dask.store.answers.answer_log import APPLY
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.replay import Answers, AreaAnswer, Batch, Pixel
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.class_edits import LegendEditor
from dlss_dask.teaching.recording import record, record_drawn
from dlss_dask.tiling import Shape
from dlss_dask.workbench.edits.guide import Guide
from dlss_dask.workbench.edits.strokes import brush_area, polygon_area

PAGE = "label: "
"""How the `source` of a batch from the page starts."""
UNDO, REDO = f"{PAGE}undo", f"{PAGE}redo"
RequestBody = Mapping[str, Any]
"""The JSON object of a request."""
_ANSWER, _SKIP = f"{PAGE}answer", f"{PAGE}skip"


def _source(batch: Batch) -> str:
    return str(batch.content.get("source", ""))


def batch_to_undo(answers: Answers) -> Batch | None:
    """The latest batch that stands, wherever it came from, but for the classes from `apply`."""
    standing = (
        b for b in reversed(answers.log) if b.same_scene and b.name not in answers.withdrawn
    )
    return next((batch for batch in standing if _source(batch) not in (UNDO, REDO, APPLY)), None)


def batch_to_redo(answers: Answers) -> tuple[Batch, Batch] | None:
    """The latest undo that stands and what it withdrew, unless something new has come since."""
    for batch in reversed(answers.log):
        if _source(batch) not in (UNDO, REDO):
            break
        if _source(batch) == UNDO and batch.name not in answers.withdrawn:
            undone = (one for one in answers.log if one.name in batch.content["withdraw"])
            return next(((batch, one) for one in undone), None)
    return None


def describe_batch(batch: Batch) -> str:
    """Such as "stroke (water)"."""
    source = _source(batch)
    if "context" in batch.content:
        return f"switching context {'on' if batch.content['context'] else 'off'}"
    if not source.startswith(PAGE):
        return f"{batch.size:,} answer(s) from {source or 'an earlier run'}"
    names = ", ".join(batch.content.get("classes", ()))
    return source.removeprefix(PAGE) + (f" ({names})" if names else "")


def pixel_field(sent: RequestBody, shape: Shape) -> Pixel:
    return (
        check_integer("row", sent.get("row"), 0, shape[0] - 1),
        check_integer("col", sent.get("col"), 0, shape[1] - 1),
    )


def text_field(sent: RequestBody, key: str) -> str:
    if not isinstance(text := sent.get(key), str):
        raise InputError(f"Send {key} as text.")
    return text


class Actions:
    """The handlers of the page's edits to the answers. Not thread-safe."""

    def __init__(self, scene: AnsweredScene, guide: Guide) -> None:
        self._scene, self._guide, self._shape = scene, guide, scene.result.shape

    def do(self, sent: RequestBody) -> str:
        """Store what `sent["action"]` names, and say so."""
        known: dict[str, Callable[[RequestBody], str]] = {
            "answer": self._answer,
            "point": self._point,
            "brush": self._brush,
            "polygon": self._polygon,
            "erase": self._erase,
            "cluster": self._cluster,
            "correct": self._correct,
            "remove": self._remove,
            "add": self._add,
            "rename": self._rename,
            "recolor": self._recolor,
            "merge": self._merge,
            "delete": self._delete,
            "context": self._context,
            "undo": self._undo,
            "redo": self._redo,
        }
        return known[check_choice("action", text_field(sent, "action"), list(known))](sent)

    def _class(self, sent: RequestBody, key: str = "label") -> str:
        """Only `add` makes a class, so a page that is behind cannot bring back an old name."""
        name = text_field(sent, key)
        if not (one := self._scene.log.read().registry.find(name)):
            raise InputError(f"There is no class {name!r:.110}. Add it, or choose another.")
        return one.name

    def _valid_pixel(self, sent: RequestBody) -> tuple[Pixel, int]:
        pixel = pixel_field(sent, self._shape)
        if not (cluster := int(self._scene.reader.sample("labels", np.array([pixel]))[0])):
            raise InputError(f"Row {pixel[0]}, column {pixel[1]} has no data. Click on the image.")
        return pixel, cluster

    def _store_point(self, pixel: Pixel, label: str, source: str) -> str:
        where = f"row {pixel[0]}, column {pixel[1]}"
        stored = record(self._scene, {pixel: label}, source=source)
        self._guide.current = None
        if not label:
            return f"Skipped {where}."
        return (
            f"Stored {label} at {where}." if stored else f"The pixel at {where} is {label} already."
        )

    def _answer(self, sent: RequestBody) -> str:
        if (pixel := pixel_field(sent, self._shape)) != self._guide.query(self._scene.log.read()):
            raise InputError("That pixel is no longer the query; the page shows the current one.")
        if sent.get("label") == "":
            return self._store_point(pixel, "", _SKIP)
        return self._store_point(pixel, self._class(sent), _ANSWER)

    def _point(self, sent: RequestBody) -> str:
        return self._store_point(self._valid_pixel(sent)[0], self._class(sent), f"{PAGE}click")

    def _store_area(self, label: str | None, area: Area, kind: str) -> str:
        stored = record_drawn(self._scene, label, area, PAGE + kind)
        self._guide.current = None
        pixels = f"{area.size:,} pixel{'s' * (area.size != 1)}"
        if label is None:
            return f"Erased the answers in {pixels}." if stored else "Nothing to erase there."
        return f"Stored a {kind} of {pixels} as {label}."

    def _brush(self, sent: RequestBody) -> str:
        area = brush_area(sent.get("path"), sent.get("size"), self._shape)
        return self._store_area(self._class(sent), area, "stroke")

    def _polygon(self, sent: RequestBody) -> str:
        return self._store_area(
            self._class(sent), polygon_area(sent.get("path"), self._shape), "polygon"
        )

    def _erase(self, sent: RequestBody) -> str:
        area = brush_area(sent.get("path"), sent.get("size"), self._shape)
        return self._store_area(None, area, "erasure")

    def _cluster(self, sent: RequestBody) -> str:
        cluster, label = self._valid_pixel(sent)[1], self._class(sent)
        if not record(self._scene, {}, clusters={cluster: label}, source=f"{PAGE}cluster name"):
            return f"Cluster {cluster} is {label} already."
        self._guide.current = None
        return f"Stored cluster {cluster} as {label}."

    def _past_answer(self, sent: RequestBody) -> Pixel | AreaAnswer:
        """The answer that a line of the review stands for."""
        answers = self._scene.log.read()
        if sent.get("id") is None and (pixel := pixel_field(sent, self._shape)) in answers.labels:
            return pixel
        for one in (*answers.areas, *answers.clusters):
            if one.name == sent.get("id"):
                return one
        raise InputError("That answer is gone already; the page shows those that stand.")

    def _correct(self, sent: RequestBody) -> str:
        past, label, source = self._past_answer(sent), self._class(sent), f"{PAGE}correction"
        if not isinstance(past, AreaAnswer):
            return self._store_point(past, label, source)
        outline = past.outline._replace(label=label, area=past.area)
        self._scene.log.add({}, [outline], withdraw=[past.name], source=source)
        return f"Changed that answer to {label}."

    def _remove(self, sent: RequestBody) -> str:
        past, source = self._past_answer(sent), f"{PAGE}removal"
        if not isinstance(past, AreaAnswer):
            self._scene.log.add({past: None}, source=source)
        else:  # erased, so that what it had painted over does not come back
            outline = past.outline._replace(label=None, area=past.area)
            self._scene.log.add({}, [outline], withdraw=[past.name], source=source)
        return "Removed that answer."

    def _edit(self, kind: str, change: Callable[[LegendEditor], object]) -> bool:
        change(editor := LegendEditor(self._scene.log.read()))
        return bool(editor.commit(self._scene.log, source=PAGE + kind))

    def _add(self, sent: RequestBody) -> str:
        name = clean_label(text_field(sent, "name"))
        if self._edit("new class", lambda editor: editor.add(sent["name"])):
            return f"Added the class {name}."
        return f"The class {name} is there already."

    def _rename(self, sent: RequestBody) -> str:
        old, new = self._class(sent), clean_label(text_field(sent, "name"))
        taken = (one.name for one in self._scene.log.read().legend_classes() if one.name != old)
        if new.casefold() in map(str.casefold, taken):
            raise InputError(
                f"Another class is called {new}. Merge the two, or choose another name."
            )
        self._edit(f"renaming of {old}", lambda editor: editor.rename({old: new}))
        return f"Renamed {old} to {new}."

    def _recolor(self, sent: RequestBody) -> str:
        name, color = self._class(sent), text_field(sent, "color")
        self._edit(f"colour of {name}", lambda editor: editor.recolor(name, color))
        return f"Stored the colour of {name}."

    def _merge(self, sent: RequestBody) -> str:
        old, into = self._class(sent), self._class(sent, "into")
        self._edit(f"merging of {old}", lambda editor: editor.rename({old: into}))
        return f"Merged {old} into {into}."

    def _delete(self, sent: RequestBody) -> str:
        name = self._class(sent)
        self._edit(f"deletion of {name}", lambda editor: editor.delete(name))
        return f"Deleted {name} and its answers. Undo brings them back."

    def _context(self, sent: RequestBody) -> str:
        if not isinstance(on := sent.get("on"), bool):
            raise InputError("Send on as true or false.")
        self._scene.log.set_context(on)
        if on:
            return "Context is on: a pixel's surroundings count towards its class."
        return "Context is off: each pixel is classified by its own spectrum alone."

    def _ask_again(self, batch: Batch) -> None:
        if batch.content.get("source") in (_ANSWER, _SKIP):
            (row, col, _), window = batch.content["answers"][0], self._scene.result.window
            if 0 <= row - window.row < window.height and 0 <= col - window.col < window.width:
                self._guide.current = row - window.row, col - window.col

    def _undo(self, _: RequestBody) -> str:
        if not (batch := batch_to_undo(self._scene.log.read())):
            raise InputError("There is nothing to undo.")
        self._scene.log.add({}, withdraw=[batch.name], source=UNDO)
        self._ask_again(batch)
        return f"Undid: {describe_batch(batch)}."

    def _redo(self, _: RequestBody) -> str:
        if not (found := batch_to_redo(self._scene.log.read())):
            raise InputError("There is nothing to redo.")
        self._scene.log.add({}, withdraw=[found[0].name], source=REDO)
        return f"Redid: {describe_batch(found[1])}."
