"""Every method on patches of all the real scenes, pooled. Usage: python benchmarks/patches.py"""

import tempfile
from pathlib import Path

from common import FIRST_TWELVE, load, print_machine, seconds

import dlss_dask
from dlss_dask.cli.display import comparison

if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        stores = [Path(folder) / name for name in FIRST_TWELVE[:5]]
        for store in stores:
            cube, truth = load(store.name)
            cut = {"grid": "6x4"} if store.name == "indian_pines" else {"tile": 32}
            spent = seconds(lambda: dlss_dask.compare(cube, store, truth, workers=2, **cut))  # noqa: B023
            print(f"{store.name}: {spent:.0f} s", flush=True)
        print(comparison(dlss_dask.ttest(stores[0])), end="\n\n")
        print(comparison(dlss_dask.ttest(stores)))
