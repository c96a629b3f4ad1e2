"""A damaged numba cache is made again, and a disabled compiler is named."""

import os
import runpy
import subprocess
import sys

import numba
import pytest

import dlss_dask

KERNEL = "from dlss_dask.compiled import kernel\n@kernel\ndef seven():\n    return 7\n"


@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_cache_file_that_is_cut_short(tmp_path, monkeypatch, pattern, share):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (source := tmp_path / "loops.py").write_text(KERNEL)

    def value_and_hits():
        seven = runpy.run_path(str(source), run_name=__name__)["seven"]
        return seven(), len(seven.stats.cache_hits)

    assert value_and_hits() == (7, 0)
    (file,) = tmp_path.rglob(pattern)
    os.truncate(file, int(share * file.stat().st_size))
    assert [value_and_hits(), value_and_hits()] == [(7, 0), (7, 1)]


WITHOUT_JIT = """
import numpy as np, pytest
from dlss_dask import DLSS, InputError, segment
cube = np.random.default_rng(0).random((12, 12, 4))
for run in (lambda: DLSS(2).fit(cube), lambda: segment(cube, "out")):
    with pytest.raises(InputError, match="NUMBA_DISABLE_JIT"):
        run()
"""


@pytest.mark.slow
def test_without_the_compiler_imports_work_and_runs_say_why_not(tmp_path):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", WITHOUT_JIT], cwd=tmp_path, env=environment, check=True)


def test_a_failed_import_shows_its_cause(monkeypatch):
    monkeypatch.delitem(vars(dlss_dask), "DLSS", raising=False)
    monkeypatch.setattr(dlss_dask, "import_module", lambda _: numba.lacking)
    with pytest.raises(ImportError, match="lacking"):
        from dlss_dask import DLSS  # noqa: F401
