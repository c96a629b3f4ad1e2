"""The page's requests, and the guard that each must pass."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from flask import (
    Flask,
    Response,
    abort,
    jsonify,
    render_template,
    request,
    send_file,
    send_from_directory,
)

from dlss_dask.delivering.figures.pictures import encode_png
from dlss_dask.errors import InputError, RunError, check_choice, check_integer
from dlss_dask.store.palette import colorize
from dlss_dask.tiling import Window
from dlss_dask.workbench.bench import Workbench
from dlss_dask.workbench.edits.actions import RequestBody, pixel_field
from dlss_dask.workbench.rendering.map_tiles import Tile, answers_tile, outline_tile
from dlss_dask.workbench.reviewing import review

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; connect-src 'self'; "
    "form-action 'none'; frame-ancestors "
)
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_LARGEST_REQUEST = 1_000_000  # bytes, which hold the longest stroke
_DEEPEST_REQUEST = 32  # lists and objects in one another
_LIBRARIES = ("leaflet", "d3")
"""Served from their XStatic wheels."""
_TYPES = {".js": "text/javascript", ".css": "text/css"}
"""Windows may have .js registered as plain text, which a browser refuses to run as a module."""
_LAYERS = ("image", "clusters", "taught", "uncertainty", "novelty", "answers", "outline")
_REFUSALS = (InputError, RunError, OSError)


def _request_json() -> Any:
    """Refuses what is so deep that parsing it, or quoting it in a message, would overflow."""
    with suppress(RecursionError):
        level = [sent := request.get_json()]
        for _ in range(_DEEPEST_REQUEST):
            nested = (one for one in level if isinstance(one, dict | list))
            level = [x for one in nested for x in (one.values() if isinstance(one, dict) else one)]
        if not level:
            return sent
    raise InputError(f"The JSON is nested more than {_DEEPEST_REQUEST} deep. Flatten it.")


def _request_body() -> RequestBody:
    if not isinstance(sent := _request_json(), dict):
        raise InputError("Send a JSON object.")
    return sent


def _numbers(name: str, count: int, kind: Callable[[str], Any] = int) -> list[Any]:
    with suppress(ValueError, OverflowError):
        found = [kind(part) for part in request.args.get(name, "").split(",")]
        if len(found) == count and np.isfinite(np.array(found, float)).all():
            return found
    raise InputError(f"{name} must be {count} number(s), joined by commas.")


def _guard(app: Flask, token: str, framed_by: str) -> None:
    @app.before_request
    def guard() -> None:
        # Checking the host stops a site that points its own name at 127.0.0.1.
        # On port 80, the host comes without a port.
        local = request.host.rsplit(":", 1)[0] in ("127.0.0.1", "localhost")
        own = f"http://{request.host}"
        # Scripts carry the token in their path, since one module's imports drop its query.
        offered = (request.view_args or {}).pop("token", None)
        offered = offered or request.headers.get("X-Token") or request.args.get("token", "")
        if not local or request.headers.get("Origin", own) != own:
            abort(403, "Only the labelling page itself may call this server.")
        if not secrets.compare_digest(offered.encode(), token.encode()):
            abort(403, "Open the address that `dlss-dask label` printed, with its token.")

    @app.after_request
    def harden(response: Response) -> Response:
        response.headers.update(_HEADERS | {"Content-Security-Policy": _POLICY + framed_by})
        return response

    for kind in _REFUSALS:
        app.register_error_handler(kind, lambda error: (jsonify(problem=str(error)), 400))


def _static_routes(app: Flask, token: str) -> None:
    folders = {name: import_module(f"xstatic.pkg.{name}").BASE_DIR for name in _LIBRARIES}
    folders["page"] = Path(__file__).with_name("static")

    @app.get("/")
    def page() -> str:
        return render_template("label.html", token=token)

    @app.get("/static/<token>/<folder>/<name>")
    def script(folder: str, name: str) -> Response:
        if folder not in folders or Path(name).suffix not in _TYPES:
            abort(404)
        return send_from_directory(folders[folder], name, mimetype=_TYPES[Path(name).suffix])


def _queue_routes(app: Flask, bench: Workbench) -> None:
    """The three routes of version 0.1, which other programs call."""

    def act(action: Callable[[], None] | None) -> tuple[Response, int]:
        with bench.lock:
            problem = None
            try:
                if action:
                    action()
                    bench.repainter.changed()
            except _REFUSALS as error:
                problem = f"Not stored: {error}"
            return jsonify(bench.queue.state() | {"problem": problem}), 400 if problem else 200

    @app.get("/state")
    def state() -> tuple[Response, int]:
        return act(None)

    @app.post("/answer")
    def answer() -> tuple[Response, int]:
        sent = _request_json()
        if not isinstance(sent, dict) or not isinstance(sent.get("label"), str):
            abort(400, "Send a JSON object with row, col and a text label.")
        pixel: Any = (sent.get("row"), sent.get("col"))
        return act(lambda: bench.queue.answer(pixel, sent["label"]))

    @app.post("/undo")
    def undo() -> tuple[Response, int]:
        return act(bench.queue.undo)


def _map_routes(app: Flask, bench: Workbench) -> None:
    shape = bench.result.shape

    def drawn(layer: str, tile: Tile, draft: bool) -> np.ndarray:
        at = tile.shown
        if layer == "image":
            bands, limits = _numbers("bands", 3), np.reshape(_numbers("limits", 6, float), (2, 3))
            picture = bench.composite.picture(bench.overviews.features(at), bands, limits)
            return tile.pad(picture, at.step)
        if layer == "clusters":
            return colorize(tile.pad(bench.overviews.clusters(at), at.step))
        if layer == "answers":
            return answers_tile(bench.snapshot, tile)
        if layer == "outline":
            return outline_tile(bench.overviews, bench.snapshot, tile, _numbers("cluster", 1)[0])
        taught = bench.taught
        paint = {"uncertainty": taught.uncertainty, "novelty": taught.novelty}
        return paint.get(layer, taught.classes)(bench.snapshot, tile, draft)

    @app.get("/tiles/<layer>/<int(signed=True):zoom>/<int:x>/<int:y>")
    def tiles(layer: str, zoom: int, x: int, y: int) -> Response:
        tile, draft = Tile(zoom, x, y, shape), "draft" in request.args
        image = drawn(check_choice("layer", layer, _LAYERS), tile, draft)
        rough = draft and tile.thinning > 1 and len(image) > 1
        return Response(
            encode_png(image), mimetype="image/png", headers={"X-Draft": str(int(rough))}
        )

    @app.get("/bench/limits")
    def limits() -> Response:
        row, col, height, width = _numbers("window", 4)
        row, col = pixel_field({"row": row, "col": col}, shape)
        height = check_integer("height", height, 1, shape[0] - row)
        window = Window(row, col, height, check_integer("width", width, 1, shape[1] - col))
        found = bench.limits(window, _numbers("bands", 3), _numbers("clip", 1, float)[0])
        return jsonify(found.ravel().tolist())

    @app.get("/bench/pixel")
    def pixel() -> Response:
        at = pixel_field({name: _numbers(name, 1)[0] for name in ("row", "col")}, shape)
        return jsonify(bench.probe.pixel(bench.snapshot, at))


def _panel_routes(app: Flask, bench: Workbench) -> None:
    def value() -> int | None:
        return _numbers("value", 1)[0] if "value" in request.args else None

    readers: dict[str, Callable[[], object]] = {
        "facts": bench.facts,
        "summary": lambda: bench.summary("query" in request.args),
        "saved": bench.saved,
        "spread": lambda: bench.probe.class_spectrum(bench.snapshot, value() or 0),
        "review": lambda: review(bench.snapshot, value()),
        "validation": bench.validation.state,
        "accuracy": bench.validation.accuracy,
    }
    writers: dict[str, Callable[[RequestBody], str]] = {
        "act": bench.act,
        "validation": bench.validation.do,
        "composite": bench.choice.remember,
        "export": bench.downloads.write,
    }

    @app.get("/bench/<name>")
    def read(name: str) -> Response:
        return jsonify(readers[name]()) if name in readers else abort(404)

    @app.post("/bench/<name>")
    def write(name: str) -> Response:
        return jsonify(said=writers[name](_request_body())) if name in writers else abort(404)

    @app.get("/download/<name>")
    def download(name: str) -> Response:
        path = bench.downloads.path(name)
        if not path.exists():
            raise InputError(f"{name} has not been written. Choose it under Export.")
        return send_file(
            path, as_attachment=True, download_name=bench.downloads.download_name(name)
        )


def make_app(bench: Workbench, token: str, framed_by: str = "'none'") -> Flask:
    """The page, for the holder of `token`. Pages from `framed_by` may show it in a frame."""
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = _LARGEST_REQUEST
    _guard(app, token, framed_by)
    _static_routes(app, token)
    for add_routes in (_queue_routes, _map_routes, _panel_routes):
        add_routes(app, bench)
    return app
