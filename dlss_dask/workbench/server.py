"""`label`: serves the labelling page on loopback, to the holder of its token alone."""

import ctypes
import logging
import platform
import secrets
import threading
import webbrowser
from contextlib import closing, suppress

from waitress.server import create_server

from dlss_dask.arguments import Source, StorageOptions, StoreLike
from dlss_dask.errors import InputError, check_integer
from dlss_dask.store.result import Result
from dlss_dask.workbench.bench import Workbench
from dlss_dask.workbench.routes import make_app

log = logging.getLogger("dlss_dask")

_THREADS = 8  # more than a browser's six connections, so that tiles never hold up an answer
_M_ARENA_MAX = -8  # the option's number in glibc's malloc.h


def _share_one_heap() -> None:
    """glibc gives each thread a heap that keeps what it frees, which adds hundreds of megabytes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def label(
    store: StoreLike,
    *,
    mask: Source | None = None,
    port: int = 0,
    browser: bool = True,
    storage_options: StorageOptions = None,
) -> None:
    """Serve the labelling page, and print its address. Runs until interrupted.

    Each answer is stored as it is given, and ``taught_labels`` follows in the pauses.

    Parameters
    ----------
    store, mask, storage_options
        As for `ask`.
    port : int, default=0
        The port on 127.0.0.1; 0 takes a free one.
    browser : bool, default=True
        Whether to open the page in the default browser.
    """
    check_integer("port", port, 0, 65535)
    _share_one_heap()
    result = Result.open(store, "segment", storage_options)
    bench, token = Workbench(result, mask), secrets.token_urlsafe(24)
    # Tiles come in bursts, and waitress would warn of each that waits.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    with closing(bench.downloads):
        app = make_app(bench, token)
        try:
            server = create_server(app, host="127.0.0.1", port=port, threads=_THREADS)
        except OSError as error:
            raise InputError(f"Cannot use port {port}: {error.strerror}. Choose another.") from None
        address = f"http://127.0.0.1:{server.effective_port}/?token={token}"
        bench.repainter.start()
        try:
            print(address, flush=True)
            log.info("Open that address to label. Answers are stored as you go; Ctrl-C ends.")
            if browser:
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
            with suppress(KeyboardInterrupt):
                server.run()
        finally:
            server.close()
            bench.repainter.finish()
