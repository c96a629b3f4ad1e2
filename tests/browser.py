"""Headless Chromium, found on PATH or named by $CHROMIUM."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.waiting import HANG_SECONDS

expect.set_options(timeout=1000 * HANG_SECONDS)


@contextmanager
def open_page(address, **options):
    """Yields the page, the URLs that it requested, and its script and console errors.

    `options`, such as `viewport`, go to Playwright's `new_page`.
    """
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page, requested, errors = browser.new_page(**options), [], []
        page.set_default_timeout(1000 * HANG_SECONDS)
        page.on("request", lambda request: requested.append(request.url))
        page.on("pageerror", errors.append)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.goto(address)
        yield page, requested, errors
        browser.close()
