"""The memory and cores that this process may use. A container has less than its machine."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import psutil

from dlss_dask.errors import InputError

_USABLE_SHARE = 0.5
"""The rest is for the decoder's own copies, the blocks being worked on, and the libraries."""


def check_fits(what: str, size: int, fix: str = "Save it as ENVI, HDF5, .npy or zarr") -> None:
    """Call before loading `size` bytes."""
    if size > _USABLE_SHARE * (limit := memory_limit()):
        raise InputError(
            f"{what} can only be loaded whole. It holds {size / 2**30:,.1f} GiB, which needs twice "
            f"that in memory, and this process may use {limit / 2**30:,.1f} GiB. {fix}."
        )


_SMALL_CHUNK = 2**24
_NO_MEMORY = re.compile(r"(?i)alloc|out of memory")
"""HDF5 and GDAL say so only in words."""


@contextmanager
def decoding_chunks(what: str, size: int, tool: str) -> Iterator[None]:
    """Surrounds a read that decodes chunks of `size` bytes whole. `tool` can make smaller ones."""
    if size < _SMALL_CHUNK:
        yield
        return
    limit = memory_limit()
    problem = (
        f"{what} is stored in chunks of {size / 2**20:,.0f} MiB, and there is too little memory "
        f"to decode one: that needs twice as much, and this process may use {limit / 2**20:,.0f} "
        f"MiB in all. Allow it more, or on a larger machine save the file in smaller chunks, as "
        f"`dlss-dask convert` or `{tool}` does."
    )
    if size > _USABLE_SHARE * limit:
        raise InputError(problem)
    try:
        yield
    except (MemoryError, OSError) as error:
        said = f"{error} {error.__cause__}"
        if isinstance(error, MemoryError) or _NO_MEMORY.search(said):
            raise InputError(problem) from None
        # HDF5's filters fail alike for want of memory and on damaged data.
        if "filter returned failure" in said and 2 * size > _free_memory(limit):
            raise InputError(problem) from None
        raise


def _free_memory(limit: int) -> int:
    used = psutil.Process().memory_info()
    own = (most - used.vms for most in _process_limits() if most > 0)
    return int(min(limit - used.rss, psutil.virtual_memory().available, *own))


_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text().splitlines()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """This process's cgroup and those above. A container sees its own as the root."""
    for line in _lines(_MEMBERSHIP):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # version 2 names none
            root, own = _CGROUPS / (controllers and controller), PurePosixPath(path.lstrip("/"))
            yield from (root / group for group in (own, *own.parents))


def _cgroup_limits() -> Iterator[int]:
    for group in _groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from map(int, filter(str.isdigit, _lines(group / name)))


def _cgroup_cores() -> Iterator[int]:
    for group in _groups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = [word for name in names for line in _lines(group / name) for word in line.split()]
        if len(words) == 2 and all(map(str.isdigit, words)):  # no limit is "max" or -1
            yield math.ceil(int(words[0]) / int(words[1]))


def cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min([own or 1, *_cgroup_cores()]))


def _process_limits() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    return [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_RSS)]


def memory_limit(processes: int = 1) -> int:
    """The bytes for each of so many processes. They share a cgroup's limit, but not a `ulimit`."""
    shares = [limit // processes for limit in (psutil.virtual_memory().total, *_cgroup_limits())]
    return int(min(limit for limit in (*shares, *_process_limits()) if limit > 0))
