"""The types of the loose arguments that public functions take. Each is normalised at the door."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike


class XarrayObject(Protocol):
    """An xarray Dataset or DataArray. Naming those classes would import xarray."""

    @property
    def coords(self) -> Mapping[Any, object]: ...

    @property
    def encoding(self) -> Mapping[Any, object]: ...


class StacItem(Protocol):
    """A `pystac.Item`. pystac need not be installed."""

    @property
    def assets(self) -> Mapping[str, object]: ...


@runtime_checkable
class DaskClient(Protocol):
    """A `distributed.Client`."""

    @property
    def scheduler(self) -> object: ...

    def submit(self, func: Any, *args: Any, **kwargs: Any) -> Any: ...


Address = str | os.PathLike[str]
"""A path or URL."""

Source = Address | ArrayLike | XarrayObject | StacItem | Sequence[Address | XarrayObject | StacItem]
"""A scene, truth or mask: its address, an array or an xarray object, or a list of parts."""

StoreLike = Address | XarrayObject
"""A store's address, or the Dataset that the function which wrote it returned."""

StorageOptions = Mapping[str, Any] | None
"""What fsspec needs to reach a URL."""

Size = int | tuple[int, int] | str
"""N, (height, width) or "HxW"."""
