"""ENVI files that are compressed, padded or mangled."""

import gzip
import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from dlss_dask.errors import InputError
from dlss_dask.readers.images.envi import read_envi
from dlss_dask.readers.images.envi_header import fields_of
from dlss_dask.readers.request import Request
from dlss_dask.storage.location import Location
from tests import writers
from tests.readers.delivered import opened, product
from tests.scenes import fields

pytestmark = pytest.mark.usefixtures("scene")
VALUES = fields(bands=3)[0]


@pytest.mark.parametrize(
    ("name", "extra"), [("a.img", "file compression = 1"), ("a.img.gz", ""), ("a.gz", "")]
)
def test_gzip(name, extra):
    plain = Path(writers.envi("a.img", VALUES, "bil", offset=7, extra=extra))
    packed = gzip.compress(plain.read_bytes())
    plain.unlink()
    Path(name).write_bytes(packed)
    for cube in map(opened, ("a.hdr", name)):
        np.testing.assert_array_equal(cube.read(cube.whole), VALUES)
    Path(name).write_bytes(packed[:-900])
    with pytest.raises(InputError):
        opened("a.hdr")


@pytest.mark.parametrize("extra", [1, 512, 60 * 3 * 2, 48 * 3 * 2, 48 * 60 * 2, 17_280, 9001])
def test_trailing_bytes_are_noted_unless_they_suggest_a_wrong_header(extra):
    with open(writers.envi("a.img", VALUES), "ab") as file:
        file.write(bytes(extra))
    if extra in (1, 512):
        assert f"{extra} trailing bytes" in opened("a.hdr").notes[0]
    else:
        with pytest.raises(InputError, match="Correct the samples"):
            opened("a.hdr")


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        ("wavelength = {4000, 5000, 6000}\nwavelength units = Angstroms", (400, 500, 600)),
        ("band names = {a 400 nm, b 500 nm, c 600 nm}", (400, 500, 600)),
        ("wavelength = {3, 7, 9}\nwavelength units = Index", None),
        ("wavelength = {1, 2, 3}\nwavelength units = Unknown", None),
        ("wavelength = {400, 500}", None),
    ],
)
def test_wavelengths_are_never_invented(extra, expected):
    assert opened(writers.envi("a.img", VALUES, extra=extra)).stored_wavelengths == expected


def test_a_mangled_header_gives_a_cube_or_an_input_error():
    extra = (
        "wavelength = {400,\n500, 600}\nbbl = {1, 0, 1}\ndata gain values = {1, 2, 3}\n"
        "map info = {UTM, 1, 1, 5e5, 4e6, 30, 30, 10, North, WGS-84}\ndata ignore value = -1\n"
        "reflectance scale factor = 100\nband names = {a, b, c}\n"
    )
    data, header = Location.of(writers.envi("a.img", VALUES, extra=extra)), Location.of("a.hdr")
    sound, rng = header.read(), random.Random(0)
    pieces = [
        b"",
        b"9" * 5000,
        b"1e999",
        b"nan",
        b"\xff\xfe",
        *(bytes([c]) for c in b"{}=\n\0;,-0."),
    ]
    for _ in range(400):
        text = bytearray(sound)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text))
            text[at : at + rng.choice([0, 1, 1, 9])] = rng.choice(pieces)
        Path("a.hdr").write_bytes(text)
        with suppress(InputError):
            cube = read_envi(header, data, Request())
            assert cube.read(cube.whole).shape[:2] == cube.shape
    for endless in ("a={\n", "{", " ", "=\n", "a= "):
        Path("a.hdr").write_text("ENVI\n" + endless * 100_000)
        with suppress(InputError):
            fields_of(header)


def test_the_shared_variants():
    packed, padded = (product(f"envi_variants/{name}.hdr") for name in ("gz", "tail"))
    assert packed.stored_shape == (83, 86, 10) and "512 trailing bytes" in padded.notes[0]
    np.testing.assert_array_equal(packed.read(packed.whole), padded.read(padded.whole))
