"""`label(block=False)`: the handle, and the page in a notebook's frame."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

import pytest
import xarray as xr

from dlss_dask import InputError, label
from dlss_dask.workbench import server
from tests.browser import expect, open_page
from tests.waiting import wait_until
from tests.workbench.analyst import serving


def call(url, route, body=None, **headers):
    content = body and json.dumps(body).encode()
    headers["Content-Type"] = "application/json"
    with urlopen(Request(url.replace("/?", f"/{route}?"), content, headers)) as response:
        return json.load(response)


def test_closing_paints_the_answers_and_frees_the_port_and_threads(store):
    with label(store, block=False, browser=False) as handle:
        own = {one for one in threading.enumerate() if one.name.startswith("waitress")}
        query, port = call(handle.url, "state")["query"], urlsplit(handle.url).port
        call(handle.url, "answer", {"row": query["row"], "col": query["col"], "label": "water"})
        with pytest.raises(InputError, match=f"port {port}: Address already in use"):
            label(store, block=False, browser=False, port=port)
    handle.close()
    assert xr.open_zarr(store).taught_class_name.values.tolist() == ["water"]
    assert "token" not in repr(handle) + handle._repr_html_()
    wait_until(lambda: own and not any(one.is_alive() for one in own))
    with label(store, block=False, browser=False, port=port) as again:
        assert again.url != handle.url


def test_the_token_and_origin_are_checked(store):
    with label(store, block=False, browser=False) as handle:
        for url, headers in [
            (handle.url[:-1], {}),
            (handle.url, {"Origin": "http://127.0.0.1:8888"}),
            (handle.url, {"Host": "example.org"}),
        ]:
            with pytest.raises(HTTPError, match="403"):
                call(url, "state", **headers)
    with serving(store) as (_, address), urlopen(address) as page:
        assert page.headers["Content-Security-Policy"].endswith("frame-ancestors 'none'")


def test_a_cell_that_is_run_again_closes_its_last_workbench(store, monkeypatch):
    monkeypatch.setattr(server, "in_notebook", lambda: True)
    monkeypatch.setattr(server.webbrowser, "open", lambda url: pytest.fail("opened a tab"))
    first = label(store, block=False)
    with label(store, block=False, port=urlsplit(first.url).port) as second:
        assert "closed" in repr(first) and call(second.url, "state")["query"]
        monkeypatch.setenv("JUPYTERHUB_SERVICE_PREFIX", "/user/a/")
        assert second.url in second._repr_html_() and "<iframe" not in second._repr_html_()
    with pytest.raises(URLError, match="refused"):
        call(second.url, "state")


def test_the_page_works_in_the_frame_of_another_local_site(store):
    class Notebook(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(handle._repr_html_().encode())

    with (
        label(store, block=False, browser=False) as handle,
        ThreadingHTTPServer(("127.0.0.1", 0), Notebook) as site,
    ):
        threading.Thread(target=site.serve_forever, daemon=True).start()
        with open_page(f"http://localhost:{site.server_port}") as (page, _, errors):
            frame = page.frame_locator("iframe")
            frame.locator("body[aria-busy=false] #map[data-drawn=full]").wait_for()
            frame.locator("#name").fill("water")
            frame.locator("#name").press("Enter")
            expect(frame.locator("#classes")).to_contain_text("water")
        site.shutdown()
    # Chromium notes a dialog's autofocus attribute in any frame from another origin.
    assert [error for error in errors if "Blocked autofocusing" not in str(error)] == []
