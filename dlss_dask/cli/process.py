"""Settings of the whole process, which the program may make and a library must not."""

import ctypes
import gc
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8  # glibc's, for mallopt
_KEEPING = {_TRIM_THRESHOLD: 2**27, _MMAP_THRESHOLD: 2**25}
"""Each tile frees and takes the same few arrays; glibc should keep them mapped."""
_ONE_HEAP = {_MMAP_MAX: 0, _ARENA_MAX: 1}
"""The same for whole blocks, and across threads. A long-lived server would fragment it."""


def tune(command: str) -> None:
    # Importing the libraries makes half a million objects, and next to no garbage.
    gc.set_threshold(100_000, 20, 20)
    # rasterio imports boto3 if it is there, which is slow. URLs are read through fsspec instead.
    sys.modules.setdefault("boto3", None)  # type: ignore[arg-type]
    if sys.platform == "linux":
        options = _KEEPING | (_ONE_HEAP if command in ("segment", "apply") else {})
        with suppress(OSError, AttributeError):
            for option, value in options.items():
                ctypes.CDLL(None).mallopt(option, value)
