"""Keeps a lazy result from showing a later run's values as its own."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dlss_dask.errors import RunError
from dlss_dask.store.group import Store
from dlss_dask.store.manifest import is_taught, read_attributes

_BY_CLASSES = ("labels", "confidence", "class")


def _origins(attrs: Mapping[str, Any]) -> tuple[str, ...]:
    """Digests of what the arrays were made from: most, those that follow K, and the taught."""
    parameters = {name: value for name, value in attrs["parameters"].items() if value is not None}
    classes = parameters.pop("classes", None)
    run = [attrs["kind"], attrs["input_fingerprint"], parameters]
    texts = (json.dumps([run, own], sort_keys=True) for own in (None, classes, attrs.get("taught")))
    return tuple(hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts)


@dataclass(frozen=True)
class Pin:
    """A `Guard` that raises once an array no longer holds the result that was opened."""

    store: Store = field(repr=False)
    origins: tuple[str, ...]

    @classmethod
    def on(cls, store: Store, attrs: Mapping[str, Any]) -> "Pin":
        return cls(Store(store.location), _origins(attrs))

    def __call__(self, array: str) -> None:
        kind = 2 if is_taught(array) else int(array.startswith(_BY_CLASSES))
        now = read_attributes(self.store)
        if not (now and now["status"] == "complete" and _origins(now)[kind] == self.origins[kind]):
            raise RunError(
                f"{array} in {self.store} has been replaced or removed since this result was "
                "opened. Use the newer result, or call .load() on one before running again."
            )
