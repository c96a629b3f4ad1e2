"""Active learning on the real scenes. Usage: python benchmarks/active.py"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from common import SCENES, class_count, load, print_table

import dlss_dask


def taught_scores(store, truth, count, rounds):
    """The OA after each round, through `ask` and `teach`."""
    scores = []
    for _ in range(rounds):
        pixels = dlss_dask.ask(store, count=count, mask=truth > 0)
        dlss_dask.teach(store, {pixel: truth[pixel] for pixel in pixels})
        scores.append(dlss_dask.score(store, truth)["taught_labels"]["oa"])
    shutil.rmtree(store / "_answers")
    return scores


def main(folder):
    scenes = {name: load(name) for name in SCENES}
    scenes["crop"] = tuple(part[:50, :25] for part in scenes["indian_pines"])
    curves = {
        n: dlss_dask.curves(c, folder / f"{n}-curves", t)["oa"] for n, (c, t) in scenes.items()
    }
    shutil.copy(
        folder / "salinas_a-curves/curves.png",
        Path(__file__).parents[1] / "docs/curves-salinas_a.png",
    )
    rows = []
    for name in SCENES:
        (cube, truth), store = scenes[name], folder / name
        count = class_count(truth)
        dlss_dask.segment(cube, store)
        scores = taught_scores(store, truth, count, 5)
        ((labels, epf),) = curves[name]["EPF, 1%"].items()
        half = taught_scores(store, truth, max(labels // 6, 1), 3)[-1]
        random = curves[name]["scene, random pixels"][3 * count]
        rows.append([name, count, scores[2], random, scores[4], labels, epf, half])
    rows.append(["mean", "", *(np.mean([row[c] for row in rows]) for c in (2, 3, 4)), "", "", ""])
    print_table(
        [
            "Scene",
            "K",
            "3·K answers",
            "3·K random",
            "5·K answers",
            "Labels in 1%",
            "EPF, 1%",
            "Ours, half as many",
        ],
        rows,
    )
    print(
        "\nSalinas A, 3 rounds of 3:",
        taught_scores(folder / "salinas_a", scenes["salinas_a"][1], 3, 3)[-1],
    )

    rows = []
    for name in ("crop", "salinas_a"):
        count, own = class_count(scenes[name][1]), curves[name]
        for strategy in (s for s in own if s.startswith("Algorithm")):
            rows.append(
                [name, strategy, *(own[strategy][count + extra] for extra in (0, 3, 4 * count))]
            )
        print(name, {s: curve for s, curve in own.items() if s.startswith("EPF")})
    print_table(["Scene", "Strategy", "L = 0", "L = 3", "L = 4·K"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
