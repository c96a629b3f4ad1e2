"""How much memory this process may use, which in a container is less than the machine has."""

import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text().splitlines()
    except OSError:
        return []


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's group and the groups above. A container sees its own as the root."""
    for line in _lines(_MEMBERSHIP):
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2
            root, names = _CGROUPS, ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):
            root, names = _CGROUPS / "memory", ["memory.limit_in_bytes"]
        else:
            continue
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            for name in names:
                yield from map(int, filter(str.isdigit, _lines(root / group / name)))


def _process_limits() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    return [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_RSS)]


def memory_limit(processes: int = 1) -> int:
    """The bytes for each of so many processes. They share a cgroup's limit, but not a `ulimit`."""
    shares = [limit // processes for limit in (psutil.virtual_memory().total, *_cgroup_limits())]
    return int(min(limit for limit in (*shares, *_process_limits()) if limit > 0))
