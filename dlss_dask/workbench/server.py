"""`label`: serves the labelling page on loopback, to the holder of its token alone."""

import ctypes
import logging
import os
import platform
import secrets
import socket
import threading
import webbrowser
from contextlib import ExitStack, suppress
from typing import Any, Self

from waitress import wasyncore
from waitress.server import create_server

from dlss_dask.arguments import Source, StorageOptions, StoreLike
from dlss_dask.errors import InputError, check_integer
from dlss_dask.notebook import in_notebook
from dlss_dask.store.result import Result
from dlss_dask.workbench.bench import Workbench
from dlss_dask.workbench.routes import make_app

log = logging.getLogger("dlss_dask")

_THREADS = 8  # more than a browser's six connections, so that tiles never hold up an answer
_M_ARENA_MAX = -8  # the option's number in glibc's malloc.h
_POLL_SECONDS = 0.2
_NOTEBOOKS = (
    "http://localhost:* https://localhost:* http://127.0.0.1:* https://127.0.0.1:* "
    "vscode-webview: vscode-file:"
)
"""The pages that may frame ours. They need its token, and can neither read it nor call it."""
_HOSTED = ("JUPYTERHUB_SERVICE_PREFIX", "COLAB_RELEASE_TAG")
"""Set in kernels whose notebook is served from elsewhere, where a frame would stay blank."""

_in_cells: dict[str, "WorkbenchServer"] = {}
"""By store. A cell that is run again loses its handle, and would leave the server running."""


class WorkbenchServer:
    """A running workbench, at `url`. It is a context manager, and a notebook shows its page."""

    def __init__(self, bench: Workbench, port: int, framed_by: str) -> None:
        token, self._stopped = secrets.token_urlsafe(24), threading.Event()
        # Tiles come in bursts, and waitress would warn of each that waits.
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        with ExitStack() as stack:
            stack.callback(bench.downloads.close)
            try:
                listening = stack.enter_context(socket.create_server(("127.0.0.1", port)))
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno else error
                raise InputError(f"Cannot use port {port}: {cause}. Choose another.") from None
            self._port = listening.getsockname()[1]
            self.url = f"http://127.0.0.1:{self._port}/?token={token}"
            bench.repainter.start()
            stack.callback(bench.repainter.finish)
            app, channels = make_app(bench, token, framed_by), dict[int, Any]()
            server = create_server(app, channels, sockets=[listening], threads=_THREADS)
            stack.callback(wasyncore.close_all, channels)
            stack.callback(server.task_dispatcher.shutdown)
            self._thread = threading.Thread(target=self._serve, args=[channels], daemon=True)
            self._thread.start()
            stack.callback(self._thread.join)
            self._cleanup = stack.pop_all()

    def _serve(self, channels: dict[int, Any]) -> None:
        """waitress's own loop ends only on Ctrl-C, which no other thread receives."""
        while not self._stopped.is_set():
            wasyncore.loop(_POLL_SECONDS, map=channels, count=1)

    def _wait(self) -> None:
        while self._thread.is_alive() and not self._stopped.wait(_POLL_SECONDS):
            pass  # on Windows, Ctrl-C does not end a wait

    def close(self) -> None:
        """Stop serving, and return once ``taught_labels`` has every answer."""
        self._stopped.set()
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return "<workbench, closed>" if self._stopped.is_set() else f"<workbench at {self.url}>"

    def _ipython_display_(self) -> None:
        """As an output that `close` replaces, so that no dead frame is left in the cell."""
        from IPython.display import DisplayHandle

        def content() -> dict[str, str]:
            return {"text/plain": repr(self), "text/html": self._repr_html_()}

        (output := DisplayHandle()).display(content(), raw=True)
        if in_notebook():
            self._cleanup.callback(lambda: output.update(content(), raw=True))

    def _repr_html_(self) -> str:
        if self._stopped.is_set():
            return "<p>The workbench is closed.</p>"
        link = (
            f'<p><a href="{self.url}" target="_blank" rel="noopener noreferrer">Open the workbench '
            "in a tab</a>. If the kernel is on another machine, first forward its port: "
            f"<code>ssh -L {self._port}:127.0.0.1:{self._port} HOST</code></p>"
        )
        frame = (
            f'<iframe src="{self.url}" title="Workbench" allow="clipboard-write" '
            'style="width:100%;height:720px;border:0"></iframe>'
        )
        return link if any(name in os.environ for name in _HOSTED) else link + frame


def _share_one_heap() -> None:
    """glibc gives each thread a heap that keeps what it frees, which adds hundreds of megabytes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def label(
    store: StoreLike,
    *,
    mask: Source | None = None,
    port: int = 0,
    browser: bool | None = None,
    block: bool = True,
    storage_options: StorageOptions = None,
) -> WorkbenchServer | None:
    """Serve the labelling page, and print its address.

    Each answer is stored as it is given, and ``taught_labels`` follows in the pauses.

    Parameters
    ----------
    store, mask, storage_options
        As for `ask`.
    port : int, default=0
        The port on 127.0.0.1; 0 takes a free one.
    browser : bool, optional
        Whether to open the page in the default browser. By default it is opened, unless a notebook
        can show it.
    block : bool, default=True
        Run until interrupted. False returns at once; in a notebook, it first closes the workbench
        that an earlier call left open on this store.

    Returns
    -------
    handle or None
        With ``block=False``, a context manager with the page's ``url``, and a ``close()`` that
        stops the server and paints the last answers. As a cell's value, it shows the page.
    """
    check_integer("port", port, 0, 65535)
    in_cell = not block and in_notebook()
    if block:  # else the process has other work, whose threads would wait for the one heap
        _share_one_heap()
    result = Result.open(store, "segment", storage_options)
    location = result.store.location
    if in_cell and location.url in _in_cells:
        _in_cells.pop(location.url).close()
        result = Result.open(location.url, "segment", location.options)
    server = WorkbenchServer(Workbench(result, mask), port, "'none'" if block else _NOTEBOOKS)
    with ExitStack() as running:
        running.enter_context(server)
        print(server.url, flush=True)
        if not in_cell if browser is None else browser:
            threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
        if block:
            with suppress(KeyboardInterrupt):
                log.info("Open that address to label. Answers are stored as you go; Ctrl-C ends.")
                server._wait()
            return None
        running.pop_all()
    if in_cell:
        _in_cells[location.url] = server
    return server
