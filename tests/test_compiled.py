"""numba's cache never serves a kernel that was compiled from other sources."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from dlss_dask import compiled
from tests.scenes import ROOT

HEAD = "from dlss_dask.compiled import kernel\n"
CALLEE = HEAD + "@kernel\ndef inner():\n    return {}\n"
CALLER = HEAD + "from dlss_dask.callee import inner\n@kernel\ndef outer():\n    return inner()\n"
RUN = "from dlss_dask.caller import outer; print(outer(), len(outer.stats.cache_hits))"


@pytest.mark.slow
def test_an_upgrade_of_a_callee_in_another_file_is_noticed(tmp_path):
    (package := tmp_path / "dlss_dask").mkdir()
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    shutil.copy(compiled.__file__, package)

    def value_and_hits():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
        command = [sys.executable, "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    (package / "callee.py").write_text(CALLEE.format(1))
    assert value_and_hits() == ["1", "0"]
    assert value_and_hits() == ["1", "1"]
    (package / "callee.py").write_text(CALLEE.format(22))
    assert value_and_hits() == ["22", "0"]


def test_kernels_take_nothing_from_files_that_are_not_watched():
    """A constant is compiled in, too."""
    watched = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts) for file in compiled.sources()
    }
    kernels = 0
    for file in (ROOT / "dlss_dask").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text())))
        unwatched = {
            name.asname or name.name
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dlss_dask")
            for name in node.names
            if not {node.module, f"{node.module}.{name.name}"} & watched
        }
        for node in nodes:
            if any("kernel" in ast.unparse(one) for one in getattr(node, "decorator_list", [])):
                kernels += 1
                used = {
                    n.id for part in node.body for n in ast.walk(part) if isinstance(n, ast.Name)
                }
                assert file in compiled.sources() and not used & unwatched, (file, node.name)
    assert kernels
