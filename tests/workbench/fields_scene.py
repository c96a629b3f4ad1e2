"""The scene of these tests: fields of 13×17 pixels, in UTM zone 33."""

from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.result import Result
from tests.scenes import fields

WAVELENGTHS = [470, 510, 550, 600, 640, 700, 760, 850, 1000, 1250, 1650, 2200]
NAMES = ["water", "wheat", "woods", "town"]
HEADER = """ENVI
samples = 60
lines = 48
bands = 12
data type = 2
interleave = bip
byte order = 0
data ignore value = -9999
map info = {{UTM, 1, 1, 500000, 5000000, 30, 30, 33, North, WGS-84}}
wavelength units = Nanometers
wavelength = {{{}}}
"""


def write_scene(folder):
    cube, truth = fields()
    cube[44:, 55:] = -9999
    cube.astype("<i2").tofile(folder / "scene.img")
    (folder / "scene.hdr").write_text(HEADER.format(", ".join(map(str, WAVELENGTHS))))
    return cube, truth


def stored(store):
    """The answers, as another process finds them."""
    return AnswerLog(Result.open(store, "segment")).read()
