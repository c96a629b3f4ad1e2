"""The same map on every processor."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from dlss_dask import SceneDLSS
from tests.scenes import fields, real_scene

SCRIPT = """
import numpy as np, dlss_dask
cubes = np.load("cubes.npz")
np.savez("maps.npz", **{k: dlss_dask.SceneDLSS(int(k)).fit_predict(cubes[k]) for k in cubes})
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")
def test_a_processor_without_avx_gives_the_same_maps(tmp_path):
    large = np.pad(real_scene("indian_pines")[0][..., ::3], [(0, 250), (0, 250), (0, 0)], "reflect")
    large = large + np.random.default_rng(0).normal(0, 10, large.shape).astype(np.float32)
    cubes = {"16": large, "4": fields((52, 68))[0]}  # the second has classes of equal size
    np.savez(tmp_path / "cubes.npz", **cubes)
    older = {"NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Nehalem"}
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=os.environ | older, check=True)
    for count, labels in np.load(tmp_path / "maps.npz").items():
        assert (labels == SceneDLSS(int(count)).fit_predict(cubes[count])).mean() >= 0.98
