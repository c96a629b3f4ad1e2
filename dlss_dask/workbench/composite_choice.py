"""The analyst's choice of bands and stretch, kept in the store, as each start has a new port."""

import json
from contextlib import suppress
from typing import Any

from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError, RunError, check_integer
from dlss_dask.workbench.edits.actions import RequestBody


def check_clip(clip: object) -> float:
    if not isinstance(clip, int | float) or not 0 <= clip < 50:
        raise InputError(f"clip is a percentage from 0 to under 50; got {clip!r:.40}.")
    return clip


class CompositeChoice:
    """It lies among a run's work files, so it goes when the bands may have changed."""

    def __init__(self, space: Workspace, band_count: int) -> None:
        self._file, self._last = space.folder("derived") / "composite-1.json", band_count - 1
        self.chosen: dict[str, Any] | None = None
        with suppress(OSError, ValueError, RunError):  # a damaged choice is no choice
            self.chosen = self._checked(json.loads(self._file.read_if_present() or b""))

    def _checked(self, sent: object) -> dict[str, Any]:
        bands = sent.get("bands") if isinstance(sent, dict) else None
        if not (isinstance(sent, dict) and isinstance(bands, list) and len(bands) == 3):
            raise InputError("Send bands as a list of three.")
        bands = [check_integer("band", band, 0, self._last) for band in bands]
        return {"bands": bands, "clip": check_clip(sent.get("clip"))}

    def remember(self, sent: RequestBody) -> str:
        """In a store that is read-only, it lasts until the server ends."""
        self.chosen = self._checked(sent)
        with suppress(OSError, InputError, RunError):
            self._file.write(json.dumps(self.chosen).encode())
        return ""
