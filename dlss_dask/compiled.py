"""How loops are compiled: cached on disk, without the GIL, on one thread.

Kernels allocate nothing: their callers pass in every array. So they need no reference counts,
which halves the time to compile them. NumPy calls, array expressions and literal arguments to
other kernels are slow to compile too.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILES = re.compile(rb"\n *(from|import) (numba|dlss_dask\.compiled)\b")
_REORDERED = {"reassoc", "contract"}


@cache
def sources() -> list[Path]:
    """The files that compiled code is made from: those that import numba or this module."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return [file for file in files if _COMPILES.search(b"\n" + file.read_bytes())]


@cache
def digest() -> str:
    """Changes with any of the `sources`."""
    return hashlib.sha256(b"".join(file.read_bytes() for file in sources())).hexdigest()[:12]


def _load_lightly(dispatcher: Any) -> None:
    """Let a kernel load from the cache without numba's compiler, which is slow to import.

    If a file of the cache is damaged, as by a power cut, the kernel is compiled and saved again.
    """
    from numba.core.runtime import rtsys

    store = dispatcher._cache

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            with store._guard_against_spurious_io_errors():
                return store._load_overload(signature, context)
        except Exception:  # damaged bytes can raise any kind
            try:
                store.flush()  # saving reads the index too
            except OSError:
                store.disable()
        return None

    if hasattr(store, "_load_overload") and hasattr(store, "_guard_against_spurious_io_errors"):
        store.load_overload = load


def refuse_without_jit() -> NoReturn:
    """Kernels call LLVM's vector instructions, so Python cannot run them."""
    from dlss_dask.errors import InputError

    raise InputError(
        "NUMBA_DISABLE_JIT is set, but the numerical loops run only when compiled. Unset it."
    )


def _compile(function: Function, **options: Any) -> Function:
    import numba

    if vars(numba.config)["DISABLE_JIT"]:
        return cast(Function, wraps(function)(lambda *_, **__: refuse_without_jit()))

    # A cached kernel holds copies of its callees, but numba watches the kernel's own file alone.
    # It files the kernel under this name.
    function.__qualname__ += f"_{digest()}"
    options |= {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    if not options.get("no_cpython_wrapper"):
        with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
            dispatcher.enable_caching()
            _load_lightly(dispatcher)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile `function` on first use."""
    return _compile(function)


def sum_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered, which lets them use vector instructions."""
    return _compile(function, fastmath=_REORDERED)


def inner_kernel(function: Function) -> Function:
    """A part of other kernels. It compiles sooner, but Python must never call it."""
    return _compile(function, no_cpython_wrapper=True)


def inner_sum_kernel(function: Function) -> Function:
    """An `inner_kernel` whose sums may be reordered."""
    return _compile(function, no_cpython_wrapper=True, fastmath=_REORDERED)
