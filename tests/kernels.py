"""Compiles the loops once for the whole test run, as the image does, and shares the result."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

from dlss_dask.compiled import sources

ROOT = Path(__file__).parents[1]
PACKAGE, SCRIPT = ROOT / "dlss_dask", ROOT / "deploy" / "compile_kernels.py"


def _folder():
    """Named by all that numba's cache depends on, so that it is filled anew after an edit."""
    stamps = [(path.read_bytes(), path.stat().st_mtime_ns) for path in (*sources(), SCRIPT)]
    name = hashlib.sha256(repr((stamps, sys.prefix, str(ROOT))).encode()).hexdigest()[:12]
    return ROOT / "build" / "kernels" / name


def as_in_the_image():
    """A cache that holds what `compile_kernels.py` compiles, and nothing else."""
    return Path(os.environ["NUMBA_CACHE_DIR"]).with_name("image")


def compile_once():
    """Point this process, and all that it starts, to a filled cache."""
    folder = _folder()
    if not (folder / "tests").exists():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "image")}
        subprocess.run([sys.executable, SCRIPT], env=environment, check=True)
        shutil.copytree(folder / "image", folder / "tests", dirs_exist_ok=True)
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "tests")


def lend_to(installed):
    """Let a copy of the package use the cache. numba files it by folder, and checks file times."""
    from numba.core.caching import UserProvidedCacheLocator  # not before `compile_once`

    cache = Path(os.environ["NUMBA_CACHE_DIR"])
    subfolder = UserProvidedCacheLocator.get_suitable_cache_subpath
    for source in PACKAGE.rglob("*.py"):
        copy = installed / source.relative_to(PACKAGE)
        shutil.copystat(source, copy)
        if source.name == "__init__.py" and (own := cache / subfolder(str(source))).exists():
            shutil.copytree(own, cache / subfolder(str(copy)), dirs_exist_ok=True)
