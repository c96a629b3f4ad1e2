"""How many pixels keep their class when the code for an older processor runs.

Usage: python benchmarks/processors.py

numba, OpenBLAS and NumPy are each told to use only that processor's instructions. It needs x86-64.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import SCENES, class_count, load, mirrored, print_table

OLDER = {"haswell": "X86_V4", "sandybridge": "X86_V3 X86_V4", "nehalem": "X86_V3 X86_V4"}
"""With the instructions that NumPy must not use there."""


def save_maps(path):
    from dlss_dask import SceneDLSS

    scenes, maps = {name: load(name) for name in SCENES}, {}
    for name in ("indian_pines", "jasper_ridge"):
        scenes[f"{name}, mirrored"] = mirrored(*scenes[name], 1015)
    for name, (cube, truth) in scenes.items():
        maps[name] = [SceneDLSS(count).fit_predict(cube) for count in (class_count(truth), "auto")]
    np.savez(path, **maps)


def maps_of(processor, folder):
    settings = processor and {
        "NUMBA_CPU_NAME": processor,
        "NUMBA_CPU_FEATURES": "",
        "OPENBLAS_CORETYPE": processor,
        "NPY_DISABLE_CPU_FEATURES": OLDER[processor],
        "NUMBA_CACHE_DIR": str(folder / processor),
    }
    path = folder / f"{processor}.npz"
    subprocess.run([sys.executable, __file__, path], env=os.environ | (settings or {}), check=True)
    return dict(np.load(path))


def main():
    with tempfile.TemporaryDirectory() as folder:
        own, *others = (maps_of(processor, Path(folder)) for processor in (None, *OLDER))
    rows = (
        (name, *(f"{(maps == other[name]).mean(axis=(1, 2)).min():.2%}" for other in others))
        for name, maps in own.items()
    )
    print_table(["Scene; the worse of K given and auto", *OLDER], rows)


if __name__ == "__main__":
    save_maps(sys.argv[1]) if sys.argv[1:] else main()
