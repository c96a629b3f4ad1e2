"""The result store: a zarr v2 group, with work files and answers in folders beside its arrays."""

import io
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from dlss_dask._version import __version__
from dlss_dask.errors import InputError
from dlss_dask.phases import Arrays, Layer
from dlss_dask.store.georeference import Georeference
from dlss_dask.store.location import Location
from dlss_dask.tiling import Grid, Shape, Window

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
VERSION_KEY = "dlss_dask_format"
WORK, ANSWERS, LEASES = "_work", "_answers", "_leases"
COMPRESSOR: Any = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}

COORDINATES = frozenset({"x", "y", "spatial_ref"})


def save_arrays(location: Location, arrays: Mapping[str, Any]) -> None:
    """Write named arrays as one file, in one step."""
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    location.write(content.getvalue())


def load_arrays(location: Location) -> Arrays:
    """Read what `save_arrays` wrote."""
    with np.load(io.BytesIO(location.read()), allow_pickle=False) as file:
        return dict(file)


@dataclass(frozen=True)
class Store:
    """The address of a store. It caches nothing, since other processes write there too."""

    location: Location

    @classmethod
    def at(cls, path: object, storage_options: Mapping[str, Any] | None = None) -> "Store":
        if hasattr(path, "data_vars"):  # a Dataset that one of our functions returned
            path = getattr(path, "encoding", {}).get("source")
        return cls(Location.of(path, storage_options))

    def __str__(self) -> str:
        return str(self.location)

    def attributes(self) -> dict[str, Any] | None:
        """The root attributes, or None if this is no store of ours. A newer format is refused."""
        with self.location.reading():
            try:
                attrs = json.loads((self.location / ".zattrs").read())
            except (
                FileNotFoundError,
                NotADirectoryError,
                json.JSONDecodeError,
                UnicodeDecodeError,
            ):
                return None
        if not isinstance(attrs, dict) or VERSION_KEY not in attrs:
            return None
        if attrs[VERSION_KEY] != FORMAT_VERSION:
            raise InputError(
                f"{self} has store format {attrs[VERSION_KEY]}, written by dlss-dask "
                f"{attrs.get('dlss_dask_version')}. This is dlss-dask {__version__}, which reads "
                f"format {FORMAT_VERSION}. Upgrade dlss-dask."
            )
        return attrs

    def finished(self, kind: str | None = None) -> dict[str, Any]:
        """The attributes of a finished store of this kind; anything else is refused."""
        attrs = self.attributes()
        if attrs is None:
            problem = "is not a dlss-dask store" if self.location.exists() else "does not exist"
            raise InputError(
                f"{self} {problem}. The first argument must be a store made by "
                f"`dlss-dask {kind or 'segment'}`."
            )
        if kind and attrs["kind"] != kind:
            raise InputError(f"{self} was made by `{attrs['kind']}`; this needs one from `{kind}`.")
        if attrs["status"] != "complete":
            raise InputError(
                f"{self} is unfinished. Run the same `{attrs['kind']}` command again to resume it."
            )
        return attrs

    def mark_unfinished(self, attrs: Mapping[str, Any]) -> None:
        """Claim the location, or withdraw a result before changing it."""
        self._write_attributes({**attrs, "status": "unfinished"})
        (self.location / ".zmetadata").remove()
        (self.location / ".zgroup").write(b'{"zarr_format": 2}')

    def mark_complete(self, attrs: Mapping[str, Any]) -> None:
        """Consolidate the metadata, then declare the result whole."""
        attrs = self._stamped({**attrs, "status": "complete"})
        metadata = {".zgroup": {"zarr_format": 2}, ".zattrs": attrs}
        for name in self.variables():
            if name.startswith("taught_") and not attrs.get("taught"):
                continue  # being painted
            for key in (f"{name}/.zarray", f"{name}/.zattrs"):
                metadata[key] = json.loads((self.location / key).read())
        consolidated = {"zarr_consolidated_format": 1, "metadata": metadata}
        (self.location / ".zmetadata").write(json.dumps(consolidated).encode())
        self._write_attributes(attrs)

    @staticmethod
    def _stamped(attrs: Mapping[str, Any]) -> dict[str, Any]:
        return {**attrs, VERSION_KEY: FORMAT_VERSION, "dlss_dask_version": __version__}

    def _write_attributes(self, attrs: Mapping[str, Any]) -> None:
        (self.location / ".zattrs").write(json.dumps(self._stamped(attrs), indent=1).encode())

    def work(self, run: str) -> "Store":
        """The folder of one run's work files."""
        return Store(self.location / f"{WORK}/{run}")

    def variables(self) -> list[str]:
        """The names of the arrays."""
        names = (name for name in self.location.entries() if not name.startswith((".", "_")))
        return [name for name in names if (self.location / name / ".zarray").is_file()]

    def clear(self, keep_work: str) -> None:
        """Delete the arrays and other runs' work. Answers, and files that are not ours, stay."""
        for name in self.variables():
            (self.location / name).remove()
        for name in (self.location / WORK).entries():
            if name != keep_work:
                (self.location / WORK / name).remove()

    def create(
        self,
        name: str,
        dims: Sequence[str],
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: Any,
        attrs: Mapping[str, Any],
    ) -> Any:
        """Make an empty array. It has no fill value, which would make xarray read it as floats."""
        (self.location / name).remove()
        return zarr.create_array(
            **(self.location / name).zarr_arguments(),
            shape=tuple(shape),
            chunks=tuple(max(size, 1) for size in chunks),
            dtype=dtype,
            fill_value=None,
            compressors=COMPRESSOR,
            zarr_format=2,
            attributes={**attrs, "_ARRAY_DIMENSIONS": list(dims)},
            config={"write_empty_chunks": True},
        )

    def create_layer(self, layer: Layer, blocks: Grid, place: Georeference | None) -> None:
        """Make an array over the scene in which each block has chunks of its own."""
        attrs = {"long_name": layer.meaning} | (place.map_attributes() if place else {})
        depth = [layer.depth] if layer.depth else []
        shape, chunks = [*blocks.scene, *depth], np.minimum(blocks.step, blocks.scene).tolist()
        dims = ("y", "x", "layer")[: len(shape)]
        self.create(layer.name, dims, shape, chunks + depth, layer.dtype, attrs)

    def put(self, name: str, dims: Sequence[str], values: Any, **attrs: Any) -> None:
        """Write a small array whole."""
        values = np.asarray(values)
        self.create(name, dims, values.shape, values.shape, values.dtype, attrs)[...] = values

    def put_windows(self, dim: str, windows: Sequence[Window]) -> None:
        """Write the row, col, height and width of each tile or patch."""
        for side, values in zip(Window._fields, np.array(windows, np.int32).T, strict=True):
            self.put(f"{dim}_{side}", [dim], values)

    def put_coordinates(self, georeference: Georeference | None, shape: Shape) -> None:
        """Write `x`, `y` and `spatial_ref` for a georeferenced scene."""
        coordinates = georeference.coordinates(shape) if georeference else {}
        for name, (dims, values, attrs) in coordinates.items():
            self.put(name, dims, values, **attrs)

    def array(self, name: str, mode: Any = "r") -> Any:
        where = (self.location / name).zarr_arguments()
        array = zarr.open_array(**where, mode=mode, zarr_format=2)
        return array.with_config({"write_empty_chunks": True})

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        return np.asarray(self.array(name)[window.slices if window else ...])

    def write(self, name: str, window: Window, values: np.ndarray) -> None:
        self.array(name, "r+")[window.slices] = values

    def dataset(self) -> "xr.Dataset":
        """The finished result, lazily."""
        import xarray as xr

        self.finished()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            dataset = xr.open_zarr(**self.location.zarr_arguments(), zarr_format=2)
        dataset.encoding["source"] = str(self)
        return dataset
