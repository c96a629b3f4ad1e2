"""Shorthands for the tests that use the fixture `read`."""

from pathlib import Path

import pytest

from dlss_dask import InputError


def sheet(text, name="sheet.csv"):
    Path(name).write_text(text, "utf-8")
    return name


def sizes(given):
    return [(label, area.size) for label, area in given.areas]


def boxes(given):
    return [(label, *area.box) for label, area in given.areas]


def refused(read, answers, *words, **options):
    with pytest.raises(InputError) as caught:
        read(answers, **options)
    assert all(word in str(caught.value) for word in words), caught.value
