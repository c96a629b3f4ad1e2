"""Process-wide settings that threads share: BLAS and OpenMP limits, and warning filters."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_blas_limits = ExitStack()
_users = 0


@lru_cache(maxsize=1)
def _controller(_modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries loaded so far, which also keeps sums in one order on any machine.

    The BLAS limit is process-wide, so it is lifted when the last thread leaves. OpenMP's belongs
    to the calling thread.
    """
    global _users
    with _lock:
        controller = _controller(len(sys.modules))
        blas = controller.select(user_api="blas")
        if any(library["num_threads"] > 1 for library in blas.info()):
            _blas_limits.enter_context(blas.limit(limits=1))
        _users += 1
    try:
        with controller.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _blas_limits.close()


_ignored: ContextVar[tuple[type[Warning], ...]] = ContextVar("ignored_warnings", default=())


class _ByContext(type):
    """The metaclass of a category that covers whatever the present thread or task ignores."""

    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _ignored.get())


class _IgnoredHere(Warning, metaclass=_ByContext):
    """The category of our one filter. Outside `ignoring_warnings` it matches nothing."""


@contextmanager
def ignoring_warnings(*categories: type[Warning]) -> Iterator[None]:
    """Ignore warnings in this thread alone.

    `warnings.catch_warnings` would hide other threads' too, and undo the filters that they set.
    """
    with _lock:
        if not warnings.filters or warnings.filters[0][2] is not _IgnoredHere:
            warnings.simplefilter("ignore", _IgnoredHere)
    token = _ignored.set(_ignored.get() + categories)
    try:
        yield
    finally:
        _ignored.reset(token)
