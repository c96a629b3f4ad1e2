"""The paper's experiments: its table, patch t-tests, parameter studies and bridge example.

    python examples/paper.py --salinas-a SalinasA.mat SalinasA_gt.mat

Indian Pines comes with the demo extra. Each other scene is run if its cube and truth are named.
A second run reuses the finished stores.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist
from tensorly.datasets import load_indian_pines

import dlss_dask

GRIDS = {"indian_pines": "6x4", "pavia_centre": "10x5", "ksc": "5x5"}


def bridge_points(seed=0):
    """Class 1 is two blobs joined by a bridge. Class 2 is a blob near both, with no bridge."""
    rng = np.random.default_rng(seed)
    along = rng.uniform(0, 1, 900)
    bulge = 1.6 * along * (1 - along)
    bridge = np.column_stack([along + bulge, 1 - along + bulge]) + rng.uniform(
        -0.04, 0.04, (900, 2)
    )
    ends = [rng.normal(centre, 0.05, (500, 2)) for centre in ((0, 1), (1, 0))]
    points = np.vstack([*ends, bridge, rng.normal(0, 0.08, (600, 2))])
    truth = np.repeat([1, 2], [1900, 600])
    noise = rng.uniform(-0.3, 1.3, (40, 2))
    return np.vstack([points, noise]), np.append(truth, truth[cdist(noise, points).argmin(axis=1)])


def bridge_modes(points):
    """The two modes by Euclidean distance and by diffusion distance, from one density."""
    fitted = dlss_dask.DLSS(2, sigma=0.1, diffusion_time=10_000, scale_bands=False).fit(points)
    density, distances = fitted.density_, cdist(points, points)
    to_denser = np.where(density > density[:, None], distances, distances.max(axis=1)[:, None])
    euclidean = np.argsort(-density * to_denser.min(axis=1))[:2]
    return {"Euclidean modes": euclidean, "Diffusion modes": fitted.modes_}


def draw_bridge(path):
    points, truth = bridge_points()
    figure = Figure((8, 4), dpi=110, layout="constrained")
    for axes, (title, modes) in zip(
        figure.subplots(1, 2), bridge_modes(points).items(), strict=True
    ):
        axes.scatter(*points.T, c=np.where(truth == 1, "C0", "C1"), s=3)
        axes.scatter(*points[modes].T, marker="*", s=250, c="red", edgecolors="black")
        axes.set(title=f"{title}: classes {sorted(truth[modes].tolist())}", aspect="equal")
    figure.savefig(path)


def show(title, tests):
    """Print each method's mean scores and, where there are several patches, DLSS's test."""
    table = tests[["oa", "aa", "kappa", "seconds"]].mean("patch").to_dataframe()
    if tests.sizes["patch"] > 1 and "dlss" in tests.algorithm:
        for name in ("t_statistic", "t_statistic_paper", "p_value"):
            table[f"dlss {name}"] = tests[name].sel(algorithm="dlss").values
    print(f"\n{title} ({tests.sizes['patch']} patches)")
    print(table.to_string(float_format="{:.2f}".format, na_rep=""))


def compare(out, name, scene, **settings):
    store = out / f"{name}.zarr"
    dlss_dask.compare(scene[0], store, scene[1], progress=True, **settings)
    for suffix in (".csv", ".png"):
        dlss_dask.export(store, store.with_suffix(suffix))
    show(name, dlss_dask.ttest(store))
    return store


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("paper-results"))
    parser.add_argument("--methods", help="names joined by commas (default: all)")
    for name in ("salinas-a", "pavia-centre", "ksc"):
        parser.add_argument(f"--{name}", nargs=2, metavar=("CUBE", "TRUTH"))
    arguments = vars(parser.parse_args())
    out, methods = arguments.pop("out"), arguments.pop("methods")
    out.mkdir(parents=True, exist_ok=True)

    pines = load_indian_pines()
    cube, truth = np.asarray(pines["tensor"]), np.asarray(pines["ticks"][0])
    scenes = arguments | {"indian_pines": (cube, truth), "crop": (cube[:50, :25], truth[:50, :25])}
    for name in ("crop", "salinas_a"):
        if scenes[name]:
            compare(out, name, scenes[name], grid="1x1", methods=methods)
            found = dlss_dask.study(scenes[name][0], out / f"{name}_study", scenes[name][1])
            print(f"K is {found['classes']}; the estimate is {found['estimated_classes']}")
    stores = [
        compare(out, name, scenes[name], grid=grid, methods=methods)
        for name, grid in GRIDS.items()
        if scenes[name]
    ]
    pooled = dlss_dask.ttest(stores, csv=out / "tests.csv")
    if len(stores) > 1:
        show("pooled", pooled)
    draw_bridge(out / "bridge.png")
    print(f"\nTables and pictures are in {out}")


if __name__ == "__main__":
    main()
