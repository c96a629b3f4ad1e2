"""Progress on a terminal and in a log."""

import re
import sys

import pytest

from dlss_dask.engine import progress
from dlss_dask.engine.progress import Progress, ProgressBar


def show():
    bar = ProgressBar()
    for step in [Progress("tiles", 1, 4), *(Progress("tiles", n, 4, 70.0) for n in (2, 3, 4))]:
        bar(step)
    bar(Progress("cluster", 0, 1))
    bar.close()


@pytest.mark.parametrize(("seconds", "shown"), [(3600, "14"), (0, "1234")])
def test_a_log_gets_plain_lines(capsys, monkeypatch, seconds, shown):
    monkeypatch.setattr(progress, "_LINE_SECONDS", seconds, raising=False)
    show()
    lines = (rf"tiles +{done}/4  \d\d:\d\d spent, (\?|01:10) left\n" for done in shown)
    assert re.fullmatch("".join(lines), capsys.readouterr().err)


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    show()
    said = capsys.readouterr().err
    assert "\r" in said and "4/4" in said and said.count("\n") == 1
