"""`label`: serves the labelling page on loopback, to the holder of its token alone."""

import logging
import secrets
import threading
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from flask import Flask, Response, abort, jsonify, render_template, request
from waitress.server import create_server

from dlss_dask.arguments import Source, StorageOptions, StoreLike
from dlss_dask.errors import InputError, RunError, check_integer
from dlss_dask.store.result import Result
from dlss_dask.teaching.answered_scene import AnsweredScene
from dlss_dask.teaching.taught_map import repaint
from dlss_dask.workbench.session import Session

log = logging.getLogger("dlss_dask")

_REPAINT_AFTER_SECONDS = 3.0
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src data:; connect-src 'self'; frame-ancestors 'none'; form-action 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def make_app(session: Session, token: str, changed: Callable[[], None]) -> Flask:
    """The page and its three routes. `changed` is called after each stored action."""
    app = Flask(__name__)
    app.config["MAX_CONTENT_LENGTH"] = 10_000
    lock = threading.Lock()

    @app.before_request
    def guard() -> None:
        # Checking the host stops a site that points its own name at 127.0.0.1.
        local = request.host.rpartition(":")[0] in ("127.0.0.1", "localhost")
        own = f"http://{request.host}"
        given = request.headers.get("X-Token") or request.args.get("token", "")
        if not local or request.headers.get("Origin", own) != own:
            abort(403, "Only the labelling page itself may call this server.")
        if not secrets.compare_digest(given.encode(), token.encode()):
            abort(403, "Open the address that `dlss-dask label` printed, with its token.")

    @app.after_request
    def harden(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    def act(action: Callable[[], None] | None) -> tuple[Response, int]:
        with lock:
            problem = None
            try:
                if action:
                    action()
                    changed()
            except (InputError, RunError, OSError) as error:
                problem = f"Not stored: {error}"
            return jsonify(session.state() | {"problem": problem}), 400 if problem else 200

    @app.get("/")
    def page() -> str:
        return render_template("label.html", token=token)

    @app.get("/state")
    def state() -> tuple[Response, int]:
        return act(None)

    @app.post("/answer")
    def answer() -> tuple[Response, int]:
        sent = request.get_json()
        if not isinstance(sent, dict) or not isinstance(sent.get("label"), str):
            abort(400, "Send a JSON object with row, col and a text label.")
        pixel: Any = (sent.get("row"), sent.get("col"))
        return act(lambda: session.answer(pixel, sent["label"]))

    @app.post("/undo")
    def undo() -> tuple[Response, int]:
        return act(session.undo)

    return app


class _Repainter(threading.Thread):
    """Repaints `taught_labels` once the analyst pauses, and a last time when stopped."""

    def __init__(self, result: Result) -> None:
        super().__init__(daemon=True)
        self._result, self._changes, self._stopped = result, 0, threading.Event()

    def changed(self) -> None:
        self._changes += 1

    def run(self) -> None:
        seen = painted = 0
        while not self._stopped.wait(_REPAINT_AFTER_SECONDS):
            if painted < seen == self._changes:
                with suppress(InputError, RunError):  # `finish` tries again, and reports
                    repaint(self._result).result()
                painted = seen
            seen = self._changes

    def finish(self) -> None:
        self._stopped.set()
        self.join()
        if self._changes:
            repaint(self._result).result()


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
    result = Result.open(store, "segment", storage_options)
    session, repainter = Session(AnsweredScene(result, mask)), _Repainter(result)
    token = secrets.token_urlsafe(24)
    try:
        server = create_server(
            make_app(session, token, repainter.changed), host="127.0.0.1", port=port
        )
    except OSError as error:
        raise InputError(f"Cannot use port {port}: {error.strerror}. Choose another.") from None
    address = f"http://127.0.0.1:{server.effective_port}/?token={token}"
    repainter.start()
    try:
        print(address, flush=True)
        log.info("Open that address to label. Answers are stored as you go; Ctrl-C ends.")
        if browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        with suppress(KeyboardInterrupt):
            server.run()
    finally:
        server.close()
        repainter.finish()
