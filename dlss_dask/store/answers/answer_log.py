"""The analyst's answers (training labels): a log of small files that are only ever added.

Each file appears whole or not at all and has a name of its own, so a kill or a second writer
cannot damage what is there, and no lock is needed.
"""

import copy
import errno
import json
import logging
import uuid
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from dlss_dask.active.class_names import class_number
from dlss_dask.errors import InputError, RunError
from dlss_dask.georeference import Georeference
from dlss_dask.scene.transfer.spectral_library import SpectralLibrary
from dlss_dask.storage.location import Location
from dlss_dask.store.answers.areas import Area
from dlss_dask.store.answers.class_registry import Edit
from dlss_dask.store.answers.replay import Answers, Batch, Outline, Pixel, replay
from dlss_dask.store.group import ANSWERS
from dlss_dask.store.manifest import FORMAT_VERSION, NEWEST_FORMAT, VERSION_KEY, check_version
from dlss_dask.store.result import Result

log = logging.getLogger("dlss_dask")

APPLY = "apply"
"""The `source` of the batch in which `apply` declares the classes. Their examples are not in it."""


def _outline(stored: Mapping[str, Any]) -> Outline:
    cluster = stored.get("cluster") or None
    return Outline(stored["label"], Area.decode(stored["runs"]), cluster and tuple(cluster[:2]))


class AnswerLog:
    """A store's append-only log of answers, which are kept in the input's own rows and columns."""

    def __init__(self, result: Result) -> None:
        self._folder, self._window = result.store.location / ANSWERS, result.window
        self._shape = result.attrs["input_shape"][:2]
        place = result.georeference
        self._place = place and place.shifted(-self._window.row, -self._window.col)
        self._store, self._input = result.store, result.attrs["input_fingerprint"]
        self._applied = bool(result.attrs.get("applied"))
        self._read: dict[str, Batch] = {}
        self._latest = replay([], self._window)

    def __len__(self) -> int:
        """How many batches are stored."""
        return len(entry_names(self._folder))

    def _batch(self, name: str) -> Batch:
        if name not in self._read:
            try:
                content = json.loads((self._folder / name).read())
                check_version(self._store, content)
                outlines = list(map(_outline, content.get("areas", ())))
                other_input = content.get("input_fingerprint", self._input) != self._input
                batch = Batch(name[:-5], content, outlines, self._same_scene(content), other_input)
                if "library" in content:  # which holds for any scene
                    library = SpectralLibrary.decode(content["library"])
                    batch = Batch(batch.name, content, outlines, True, library=library)
                self._read[name] = batch
            except InputError:
                raise
            except (ValueError, KeyError, AttributeError, zlib.error):
                raise damaged_entry(self._folder / name) from None
        return self._read[name]

    def _same_scene(self, batch: Mapping[str, Any]) -> bool:
        if batch["shape"] != self._shape:
            return False
        if not (self._place and batch["georeference"]):
            return True
        return self._place.same_grid(Georeference(**batch["georeference"]), self._shape)

    def read(self) -> Answers:
        """What stands now. The result is shared, so do not change it."""
        names, latest = entry_names(self._folder), self._latest
        if [name[:-5] for name in names] != [batch.name for batch in latest.log]:
            self._latest = latest = replay([self._batch(name) for name in names], self._window)
        return latest

    def read_without(self, pixels: Sequence[Pixel], names: Sequence[str]) -> Answers:
        """What would stand if these points, batches and areas were withdrawn. Nothing is stored."""
        top, left = self._window[:2]
        cleared = [[row + top, col + left, None] for row, col in pixels]
        content = {"classes": {}, "answers": cleared, "withdraw": names}
        return replay([*self.read().log, Batch("", content, (), True)], self._window)

    def add(
        self,
        labels: Mapping[Pixel, str | None],
        outlines: Sequence[Outline] = (),
        *,
        keys: Mapping[str, str] | None = None,
        values: Mapping[str, int] | None = None,
        colors: Mapping[str, str] | None = None,
        edits: Sequence[Edit] = (),
        withdraw: Sequence[str] = (),
        source: str = "",
        source_batch: str = "",
        layer: str = "",
        replace: bool = False,
        context: bool | None = None,
        library: SpectralLibrary | None = None,
    ) -> str | None:
        """Store all this as one batch, and return its name unless it is empty.

        "" marks a skip, and None withdraws a pixel's entry. Pixels and areas are in the maps' rows
        and columns. `keys` are those of the classes that `edits` bring in, and `values` what
        they should be in the map. A named cluster keeps its value if it can. `layer` is that of
        the file `source`, and `replace` marks a batch that takes the place of those it withdraws.
        `source_batch` is the latest batch of the store `source`.
        """
        if not (labels or outlines or edits or withdraw or library) and context is None:
            return None
        if self._applied and any(
            batch.content.get("source") == APPLY and batch.content.get("legend")
            for batch in self.read().log
            if batch.name in withdraw
        ):
            raise InputError(
                "Nothing was withdrawn: that batch holds the classes from `apply`, which the store "
                "is built on. Remove a class with `legend --delete NAME`, or start without them: "
                "`segment` the scene with --overwrite, which keeps your own answers."
            )
        (top, left), registry = self._window[:2], self.read().registry
        used = dict.fromkeys([*labels.values(), *(outline.label for outline in outlines)])
        used |= dict.fromkeys(library.labels if library else ())
        taken = {one.value for one in registry}  # such a number must not displace a free one
        ordered = sorted(filter(None, used), key=lambda label: class_number(label) in taken)
        batch: dict[str, Any] = {
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "source": source,
            "shape": self._shape,
            "georeference": self._place and asdict(self._place),
            "input_fingerprint": self._input,
            "classes": {label: registry.key_for(label) for label in ordered} | {**(keys or {})},
            "values": {
                o.label: o.cluster[1]
                for o in outlines
                if o.cluster and not class_number(o.label or "")
            }
            | {**(values or {})},
            "answers": [[row + top, col + left, label] for (row, col), label in labels.items()],
            "areas": [
                {"label": label, "runs": area.shifted(top, left).encode(), "cluster": cluster}
                for label, area, cluster in outlines
            ],
            "legend": list(edits),
            "withdraw": list(withdraw),
        }
        if context is not None:
            batch |= {VERSION_KEY: NEWEST_FORMAT, "context": context}
        if library:
            batch |= {VERSION_KEY: NEWEST_FORMAT, "library": library.encode()}
        chosen = copy.deepcopy(registry).introduce(batch["classes"], batch["values"])
        optional = {"layer": layer, "replace": replace, "colors": chosen | {**(colors or {})}}
        optional["source_batch"] = source_batch
        return append_entry(self._folder, batch | {k: v for k, v in optional.items() if v})

    def set_context(self, context: bool) -> bool:
        """Store whether a pixel's surroundings count, as a batch. Returns whether that is new."""
        source = "context" if context else "no context"
        return context != self.read().context and bool(self.add({}, source=source, context=context))


def entry_names(folder: Location) -> list[str]:
    """The files of a log of answers or validation samples, the oldest first."""
    return [n for n in folder.entries() if n.endswith(".json") and n[:8].isdecimal()]


def damaged_entry(file: Location) -> RunError:
    return RunError(f"{file} is damaged. Restore it, or move it out of the store.")


def append_entry(folder: Location, content: Mapping[str, Any], tag: str = "") -> str:
    """Add a file to such a log, and return its name: the next number, and `tag` or a random one."""
    number = 1 + max((int(name[:8]) for name in entry_names(folder)), default=0)
    name = f"{number:08d}-{tag or uuid.uuid4().hex[:12]}"
    file = folder / f"{name}.json"
    try:
        file.write(json.dumps({VERSION_KEY: FORMAT_VERSION, **content}).encode())
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        raise InputError(
            f"Nothing was stored: cannot write {file}: {error.strerror}. Answers and validation "
            "samples are kept in the store, so get write access to it, or work on a copy."
        ) from None
    return name


def warn_if_behind(result: Result) -> None:
    """Say so if `taught_labels` was not painted from the answers that are stored now."""
    stored = len(AnswerLog(result))
    if (painted := result.attrs.get("answer_batches", stored)) > stored:
        log.warning(
            "%d of the %d files of answers that %s had are missing, as after a partial copy.",
            *(painted - stored, painted, result.store),
        )
    elif painted < stored:
        log.warning("The latest answers are not in taught_labels yet. Run `teach` to paint them.")
