"""One BLAS and OpenMP thread while the package computes."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
