"""Where an export is made before it is put in place."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from dlss_dask.store.location import Location


@contextmanager
def staging_folder(target: Location) -> Iterator[Path]:
    """A temporary folder. It lies beside a local target, so that the move is one step."""
    beside = Path(target.url).parent if target.local else None
    if beside:
        beside.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".dlss-dask-", dir=beside) as folder:
        yield Path(folder)
