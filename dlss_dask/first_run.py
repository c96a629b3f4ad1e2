"""Fills numba's cache on all cores, before an installation's first run.

numba compiles under a global lock, so that takes subprocesses. They leave a mark beside the cache.
A wrong mark does no harm, since a kernel that is not cached is compiled when it is first called.
"""

import hashlib
import importlib.util
import logging
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from dlss_dask.compiled import digest, refuse_without_jit, sources
from dlss_dask.machine import cores

log = logging.getLogger("dlss_dask")

SCENE_PARTS = {"search": 2.5, "merging": 0.5, "landmarks": 0.8, "graph": 0.8, "painting": 1.3}
TILE_PARTS = {"modes": 1.5, "labelling": 0.6}
"""The functions of `_RUNNER`, with about the seconds that each takes to compile."""
_RUNNER = "dlss_dask.scene.warm_ups"
_PACKAGE = Path(__file__).parent
_MOST_PROCESSES = 4  # more would only wait for the longest part
_TIMEOUT = 300  # seconds; a subprocess that hangs must not hold up the run for ever
_POLL_SECONDS = 0.02


def _folders() -> list[Path]:
    """Where numba may cache this package's top folder, in the order in which it tries them."""
    own = f"{_PACKAGE.name}_{hashlib.sha1(bytes(_PACKAGE), usedforsecurity=False).hexdigest()}"
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
    return [*([Path(chosen, own)] if chosen else []), _PACKAGE / "__pycache__", user / own]


def _cache_folder() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _stamp() -> str:
    """Changes with what makes numba compile again."""
    numba = importlib.util.find_spec("numba")
    files = [*sources(), *([Path(numba.origin)] if numba and numba.origin else [])]
    times = [int(file.stat().st_mtime) for file in files]
    target = (sys.version, platform.machine(), os.environ.get("NUMBA_CPU_NAME"))
    return hashlib.sha256(repr((digest(), times, target)).encode()).hexdigest()[:12]


def _uncompiled_parts(folder: Path, tiles: bool) -> dict[str, Path]:
    """The parts that are yet to be compiled, with the mark of each."""
    parts, stamp = SCENE_PARTS | (TILE_PARTS if tiles else {}), _stamp()
    marks = {part: folder / f"compiled-{stamp}-{part}" for part in parts}
    return {part: mark for part, mark in marks.items() if not mark.exists()}


def _parts_by_core(parts: list[str]) -> list[list[str]]:
    """The parts, longest first, each to the least loaded core (LPT scheduling)."""
    seconds = SCENE_PARTS | TILE_PARTS
    shares: list[list[str]] = [[] for _ in range(min(cores(), _MOST_PROCESSES, len(parts)))]
    for part in sorted(parts, key=lambda part: -seconds[part]):
        min(shares, key=lambda share: sum(seconds[one] for one in share)).append(part)
    return shares


def _start(parts: list[str]) -> "subprocess.Popen[bytes]":
    """With this process's import path, so that it compiles this very copy of the package."""
    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", _RUNNER, *parts],
        env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def compile_ahead(tiles: bool, check: Callable[[], None] = lambda: None) -> None:
    """Cache those kernels, and return when that is done or proves impossible.

    Runs may do this at once: numba replaces its files whole, and each kernel has one signature.
    `check` may raise to stop it.
    """
    if os.environ.get("NUMBA_DISABLE_JIT") == "1":
        refuse_without_jit()
    folder = _cache_folder()
    if folder is None or not sys.executable or getattr(sys, "frozen", False):
        return
    if not (marks := _uncompiled_parts(folder, tiles)):
        return
    with suppress(OSError), ExitStack() as stack:
        running = []
        for share in _parts_by_core(list(marks)):
            child = _start(share)
            stack.callback(child.wait)
            stack.callback(child.kill)
            running.append((child, share))
        log.info("Compiling the numerical loops. This takes some seconds, once per installation.")
        deadline = time.monotonic() + _TIMEOUT
        for child, share in running:
            while child.poll() is None and time.monotonic() < deadline:
                check()
                time.sleep(_POLL_SECONDS)
            if child.returncode == 0:
                for part in share:
                    marks[part].touch()
