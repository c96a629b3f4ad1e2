"""`dlss-dask label` in a real browser."""

import re
import signal
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest
import xarray as xr
from playwright.sync_api import expect

import dlss_dask
from tests.browser import open_page
from tests.waiting import HANG_SECONDS


@pytest.fixture
def server(scene):
    dlss_dask.segment("cube.npy", "out")
    command = [sys.executable, "-m", "dlss_dask", "label", "out", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        yield process, process.stdout.readline().strip()
        process.kill()


def test_labelling_with_the_keyboard(server):
    process, address = server
    markup = "<img src=x onerror=alert(1)>"
    with open_page(address) as (page, requested, errors):
        question, count = page.locator("#question"), page.locator("#count")
        expect(count).to_have_text("0 answers stored")
        maps = [page.get_attribute("#map", "src")]
        for number, name in enumerate(["water", markup], 1):
            page.keyboard.press("n")
            page.keyboard.type(name + "\n")
            expect(count).to_contain_text(f"{number} answer")
            maps.append(page.get_attribute("#map", "src"))
        assert len(set(maps)) == 3
        expect(page.locator("#classes span")).to_have_text(["water", markup])
        expect(page.locator("#spectra path")).to_have_count(4)

        asked = question.inner_text()
        for key, answers in (("1", 3), ("s", 2)):
            page.keyboard.press(key)
            expect(question).not_to_have_text(asked)
            assert dlss_dask.info("out")["answers"] == answers
            page.keyboard.press("u")
            expect(question).to_have_text(asked)
        page.keyboard.press("2")
        expect(count).to_have_text("3 answers stored")
    assert not errors
    assert all(url.startswith((address.partition("?")[0], "data:")) for url in requested)

    process.send_signal(signal.SIGINT)
    assert process.wait(HANG_SECONDS) == 0
    result = xr.open_zarr("out")
    assert result.taught_class_name.values.tolist() == ["water", markup]
    assert result.taught_labels[tuple(map(int, re.findall(r"\d+", asked)))] == 2


def test_only_the_page_itself_is_served(server):
    process, address = server
    parts = urlsplit(address)

    def status(method, path, **headers):
        connection = HTTPConnection(parts.netloc)
        connection.request(method, path, headers=headers)
        return connection.getresponse().status

    listening = [c.laddr.ip for c in psutil.Process(process.pid).net_connections() if not c.raddr]
    assert listening == ["127.0.0.1"]
    assert status("GET", f"/state?{parts.query}") == 200
    assert {status("GET", path) for path in ("/", "/state?token=%C3%A9", "/static/label.js")} == {
        403
    }
    assert status("POST", f"/undo?{parts.query}", Origin="http://example.test") == 403
    assert status("GET", f"/state?{parts.query}", Host=f"example.test:{parts.port}") == 403
