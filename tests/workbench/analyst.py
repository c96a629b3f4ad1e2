"""A server in a process of its own, and a user's hands on its page."""

import re
import subprocess
import sys
from contextlib import contextmanager

from tests.browser import open_page

_COLOR_AT = """([layer, x, y]) => {
  for (const tile of document.querySelectorAll(`#map .${layer} canvas`)) {
    const box = tile.getBoundingClientRect();
    const [u, v] = [(x - box.x) / box.width, (y - box.y) / box.height];
    if (u >= 0 && u < 1 && v >= 0 && v < 1)
      return [...tile.getContext("2d").getImageData(u * tile.width, v * tile.height, 1, 1).data];
  }
}"""


@contextmanager
def serving(store):
    """Yields the process and the address that it printed."""
    command = [sys.executable, "-m", "dlss_dask", "label", str(store), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()


class Analyst:
    """Each action returns once the page has drawn what follows from it."""

    def __init__(self, page, errors):
        self.page, self.errors = page, errors
        self.settle()

    def settle(self):
        self.page.wait_for_selector("body[aria-busy=false] #map[data-drawn=full]")

    def text(self, selector):
        return self.page.inner_text(selector)

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
        self.settle()

    def push(self, name):
        self.page.get_by_role("button", name=name, exact=True).first.click()
        self.settle()

    def add_classes(self, names):
        for name in names:
            self.page.keyboard.press("n")
            self.page.keyboard.insert_text(name)
            self.page.keyboard.press("Enter")
        self.settle()

    def asked(self):
        return tuple(map(int, re.findall(r"\d+", self.text("#question"))))

    def view(self):
        """The row and column in the middle of the map, and its zoom."""
        return tuple(map(float, self.page.get_attribute("#map", "data-view").split(",")))

    def on_screen(self, pixel):
        (row, col, zoom), box = self.view(), self.page.locator("#map").bounding_box()
        return (
            box["x"] + box["width"] / 2 + (pixel[1] + 0.5 - col) * 2**zoom,
            box["y"] + box["height"] / 2 + (pixel[0] + 0.5 - row) * 2**zoom,
        )

    def click(self, *pixels):
        for pixel in pixels:
            self.page.mouse.click(*self.on_screen(pixel))
        self.settle()

    def drag(self, start, end, button="left", settle=True):
        start, end, mouse = self.on_screen(start), self.on_screen(end), self.page.mouse
        mouse.move(*start)
        mouse.down(button=button)
        mouse.move(*end, steps=2)
        mouse.up(button=button)
        if settle:
            self.settle()

    def color(self, layer, pixel):
        """The RGBA that a layer shows at a pixel; None if it is switched off."""
        return self.page.evaluate(_COLOR_AT, [layer, *self.on_screen(pixel)])


@contextmanager
def analyst_at(address):
    """Fails if the page logs an error, which a breach of its content policy is, or calls out."""
    with open_page(address, viewport={"width": 1366, "height": 650}) as (page, requested, errors):
        yield Analyst(page, errors)
    assert not errors
    assert all(url.startswith((address.partition("?")[0], "data:")) for url in requested)
