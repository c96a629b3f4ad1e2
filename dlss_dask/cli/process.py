"""Settings of the whole process, which the program may make and a library must not."""

import ctypes
import gc
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for mallopt


def tune() -> None:
    # Importing the libraries makes half a million objects, and next to no garbage.
    gc.set_threshold(100_000, 20, 20)
    if sys.platform == "linux":
        # Each tile frees and takes the same few arrays; glibc should keep them mapped.
        with suppress(OSError, AttributeError):
            set_option = ctypes.CDLL(None).mallopt
            set_option(_TRIM_THRESHOLD, 2**27)
            set_option(_MMAP_THRESHOLD, 2**25)
