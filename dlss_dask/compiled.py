"""How loops are compiled: cached on disk, without the GIL, on one thread."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILES = re.compile(rb"^ *(from|import) (numba|dlss_dask\.compiled)\b", re.MULTILINE)


def sources() -> list[Path]:
    """The files that compiled code is made from: those that import numba or this module."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return [file for file in files if _COMPILES.search(file.read_bytes())]


@cache
def _digest() -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources())).hexdigest()[:12]


def _compile(function: Function, **options: Any) -> Function:
    import numba

    # A cached kernel holds copies of its callees, but numba watches the kernel's own file alone.
    # It files the kernel under this name.
    function.__qualname__ += f"_{_digest()}"
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile `function` on first use."""
    return _compile(function)


def sum_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered, which lets them use vector instructions."""
    return _compile(function, fastmath={"reassoc", "contract"})
