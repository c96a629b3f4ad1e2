"""The package as users get it: built, installed away from the checkout, and its examples."""

import os
import re
import subprocess
import sys

import pytest

from tests import kernels
from tests.scenes import ROOT

pytestmark = pytest.mark.slow


def run(*command, **options):
    ran = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert ran.returncode == 0, ran.stderr
    return ran


def test_the_demo_runs_from_a_built_wheel(tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    site = tmp_path / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--target",
        site,
        *tmp_path.glob("*.whl"),
    )
    kernels.lend_to(site / "dlss_dask")
    outside = {
        "cwd": tmp_path,
        "env": os.environ | {"PYTHONPATH": str(site)},
    }
    origin = run(sys.executable, "-c", "import dlss_dask; print(dlss_dask.__file__)", **outside)
    assert origin.stdout.startswith(str(site))
    ran = run(site / "bin" / "dlss-dask", "demo", **outside)
    assert "kappa" in ran.stdout and "Warning" not in ran.stderr
    assert (tmp_path / "dlss-dask-demo" / "indian_pines.png").read_bytes()[1:4] == b"PNG"


def test_the_quickstart_example(tmp_path):
    assert "OA" in run(sys.executable, ROOT / "examples" / "quickstart.py", cwd=tmp_path).stdout


def test_the_paper_example(scene):
    others = ["--salinas-a", "cube.npy", "truth.npy", "--ksc", "cube.npy", "truth.npy"]
    ran = run(sys.executable, ROOT / "examples" / "paper.py", "--methods", "dl,dlss", *others)
    assert "pooled" in ran.stdout and "dlss t_statistic" in ran.stdout
    assert {"bridge.png", "tests.csv", "crop.png", "ksc.csv"} <= set(os.listdir("paper-results"))


def test_the_readmes_python(scene):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert blocks
    run(sys.executable, "-c", "\n".join(blocks))
