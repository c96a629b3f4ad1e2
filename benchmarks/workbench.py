"""How long the labelling page waits for its server on 100,000 and on 10 million pixels.

Usage: python benchmarks/workbench.py [SIDE SIDE]
It needs 1 GB of temporary disk, and Linux for the peak memory. It makes the requests that the page
makes in a window of 1366×650, so the times leave out only the browser's own drawing.
"""

import json
import math
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
from common import print_machine, print_table, seconds
from generated import field_layout

import dlss_dask

SIDES, CLASSES, BANDS = (317, 3163), 6, 8
ROUNDS = 15  # of each kind; the median is reported
VIEW = (589, 755)  # the map's height and width on the screen
TILE, CLOSE_ZOOM, AT_ONCE = 256, 3, 3  # as in the page's script


def make_store(folder, side):
    rng, truth = np.random.default_rng(0), field_layout((side, side), CLASSES, 0)
    spectra = rng.normal(3000, 300, (CLASSES + 1, BANDS)).astype(np.float32)
    cube = spectra[truth] + 120 * rng.standard_normal((side, side, BANDS), np.float32)
    np.save(folder / "cube.npy", cube.astype(np.int16))
    dlss_dask.segment(folder / "cube.npy", folder / "store", classes=CLASSES, tile_labels=False)
    return truth


class Page:
    def __init__(self, address, truth):
        self.parts, self.truth, self.side = urlsplit(address), truth, len(truth)
        self.opener, self.rng = build_opener(ProxyHandler({})), np.random.default_rng(1)
        self.whole = min(round(math.log2(VIEW[0] / self.side)), CLOSE_ZOOM), self.side, self.side

    def fetch(self, path, body=None):
        headers = {
            "X-Token": self.parts.query.partition("=")[2],
            "Content-Type": "application/json",
        }
        data = body and json.dumps(body).encode()
        with self.opener.open(Request(f"http://{self.parts.netloc}{path}", data, headers)) as reply:
            return reply.read()

    def ask(self, name, body=None):
        return json.loads(self.fetch(f"/bench/{name}", body))

    def draw(self, view, layers):
        """`view` is a zoom, and the rows and columns that it shows from the upper left corner."""
        zoom, *counts = view[0], *(math.ceil(size * 2.0 ** view[0] / TILE) for size in view[1:])
        paths = [
            f"/tiles/{layer.format(f'{zoom}/{x}/{y}')}"
            for layer, y, x in product(layers, *map(range, counts))
        ]
        with ThreadPoolExecutor(AT_ONCE) as pool:
            list(pool.map(self.fetch, paths))

    def open(self):
        self.ask("facts")
        limits = self.ask(f"limits?window=0,0,{self.side},{self.side}&bands=0,1,2&clip=2")
        self.draw(self.whole, ["image/{}?bands=0,1,2&limits=" + ",".join(map(str, limits))])
        self.query = self.ask("summary?query")["query"]

    def stroke(self, view):
        """Within one field, so that it is right."""
        while True:
            row, col = self.rng.integers(3, np.subtract(view[1:], 13)).tolist()
            if not np.ptp(self.truth[row - 2 : row + 3, col - 2 : col + 11]):
                break
        body = {"action": "brush", "path": [[row, col], [row, col + 8]], "size": 5}
        started = time.perf_counter()
        self.ask("act", body | {"label": str(self.truth[row, col])})
        top, left, height, width = self.ask("summary")["touched"]
        self.draw(view, ["taught/{}?draft"])
        span = int(TILE * 2.0 ** -view[0])
        rows = range(top // span, (top + height - 1) // span + 1)
        for y, x in product(rows, range(left // span, (left + width - 1) // span + 1)):
            self.fetch(f"/tiles/answers/{view[0]}/{x}/{y}")
        return time.perf_counter() - started

    def answer(self):
        row, col = self.query
        body = {"action": "answer", "row": row, "col": col, "label": str(self.truth[row, col])}
        self.ask("act", body)
        self.query = self.ask("summary?query")["query"]
        self.ask("pixel?row={}&col={}".format(*self.query))

    def catch_up(self):
        while (saved := self.ask("saved"))["behind"]:
            assert not saved["problem"], saved["problem"]
            time.sleep(1)


def measure(page, process):
    found = {"Opening for the first time, s": seconds(page.open)}
    for value in range(1, CLASSES + 1):
        page.ask("act", {"action": "add", "name": str(value)})
    close = CLOSE_ZOOM, *(min(size >> CLOSE_ZOOM, page.side) for size in VIEW)
    found["First stroke, which makes the overviews, s"] = page.stroke(page.whole)
    for name, view in (("the whole scene", page.whole), ("a close-up", close)):
        times = [page.stroke(view) for _ in range(ROUNDS)]
        found[f"Stroke to repainted view of {name}, s"] = np.median(times)
    found["Then the whole scene's detail, s"] = seconds(
        lambda: page.draw(page.whole, ["taught/{}"])
    )
    page.query = page.ask("summary?query")["query"]
    found["Answer to next query, s"] = np.median([seconds(page.answer) for _ in range(ROUNDS)])
    found["Then the store's own map, s"] = seconds(page.catch_up)
    peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]
    return found | {"Server's peak memory, GiB": int(peak) / 2**20}


def run(side):
    with tempfile.TemporaryDirectory() as folder:
        truth = make_store(Path(folder), side)
        command = [sys.executable, "-m", "dlss_dask", "label", f"{folder}/store", "--no-browser"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                return measure(Page(process.stdout.readline().strip(), truth), process)
            finally:
                process.kill()


if __name__ == "__main__":
    sides = [int(word) for word in sys.argv[1:]] or SIDES
    print_machine()
    small, large = map(run, sides)
    print_table(
        ["", *(f"{side**2:,} pixels" for side in sides), "Ratio"],
        ([name, small[name], large[name], large[name] / small[name]] for name in small),
    )
