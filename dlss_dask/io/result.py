"""A finished store, with its grids and georeference read back."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dlss_dask.io.cube import Cube
from dlss_dask.io.georeference import Georeference
from dlss_dask.io.opening import open_layer
from dlss_dask.io.store import Store
from dlss_dask.tiling import Grid, Shape, Window, grids_of


@dataclass(frozen=True)
class Result:
    """What the commands that read a store start from."""

    store: Store
    attrs: dict[str, Any]

    @classmethod
    def open(cls, path: object, kind: str | None, storage_options: Any = None) -> "Result":
        store = Store.at(path, storage_options)
        return cls(store, store.finished(kind))

    @property
    def window(self) -> Window:
        """The part of the input file that the maps cover."""
        return Window(*self.attrs["parameters"]["window"])

    @property
    def shape(self) -> Shape:
        return self.window.shape

    @property
    def tiles(self) -> Grid:
        return grids_of(self.attrs["layout"])[0]

    @property
    def blocks(self) -> Grid:
        return grids_of(self.attrs["layout"])[1]

    @property
    def georeference(self) -> Georeference | None:
        stored = self.attrs["georeference"]
        return stored and Georeference(stored["crs"], tuple(stored["transform"]))

    def maps(self) -> Iterator[str]:
        """The label maps that the store holds, the most useful first."""
        if self.attrs.get("taught"):
            yield "taught_labels"
        yield from ("labels", "tile_labels")

    def layer(self, source: Any, role: str, variable: str | None = None) -> Cube:
        """Open a truth or mask, and check that it lies on the maps' grid."""
        height, width, _ = self.attrs["input_shape"]
        place = (self.window, (height, width), self.georeference)
        return open_layer(source, role, *place, variable, self.store.location.options)
