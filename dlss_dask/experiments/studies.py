"""The line plots of the studies, and where they go."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dlss_dask.arguments import Address, Source, StorageOptions
from dlss_dask.delivering.figures.pictures import is_our_picture
from dlss_dask.diffusion.settings import check_classes
from dlss_dask.errors import InputError
from dlss_dask.evaluation.sweeps import Sweeps
from dlss_dask.inputs.opening import ReadOptions, open_input
from dlss_dask.labels.layers import open_truth, read_classes
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import check_replaceable, header_matcher
from dlss_dask.tiling import MAX_TILE_PIXELS


def labelled_scene(
    source: Source,
    truth: Source,
    truth_variable: str | None,
    options: ReadOptions,
    field: str | None,
) -> tuple[np.ndarray, np.ndarray, int]:
    """A scene small enough to be one tile, its truth, and the truth's number of classes."""
    cube = open_input(source, options)
    if np.prod(cube.shape) > MAX_TILE_PIXELS:
        raise InputError(
            f"This takes the scene as one tile of at most {MAX_TILE_PIXELS:,} pixels; this has "
            f"{np.prod(cube.shape):,}. Take a part with --window."
        )
    layer = open_truth(truth, cube, truth_variable, options.get("storage_options"), field=field)
    known, pixels = read_classes(layer, cube.whole), cube.read(cube.whole)
    count = int(np.count_nonzero(np.unique(known[np.isfinite(pixels).any(axis=2)])))
    if count < 2:
        raise InputError(f"The truth must label two or more classes in the scene; it has {count}.")
    check_classes("The truth's number of classes", count)
    return pixels, known, count


_AXIS_NAMES = {"diffusion_time": "diffusion time t", "spatial_radius": "spatial radius"}


def sweep_figure(found: Sweeps, classes: int) -> Figure:
    """Scores against each parameter, and the sorted D_t."""
    figure = Figure((12, 3.6), dpi=110, layout="constrained")
    *panels, kink = figure.subplots(1, 3)
    for axes, (name, scores) in zip(panels, found.scores.items(), strict=True):
        for place, label in enumerate(("OA", "AA", "κ")):
            axes.plot(list(scores), [one[place] for one in scores.values()], label=label)
        axes.set(xlabel=_AXIS_NAMES[name], ylabel="score", ylim=(0, 1.02))
        axes.legend(loc="lower right")
    ranks = range(1, found.mode_scores.size + 1)
    kink.plot(ranks, found.mode_scores, ".-", color="0.25")
    kink.axvline(classes, color="C2", label=f"K = {classes}")
    kink.axvline(
        found.estimated_classes, color="C3", ls="--", label=f"estimate = {found.estimated_classes}"
    )
    kink.set(xlabel="rank", ylabel="$D_t$")
    kink.xaxis.set_major_locator(MaxNLocator(integer=True))
    kink.legend()
    return figure


def curves_figure(curves: Mapping[str, Mapping[int, float]]) -> Figure:
    """OA against the number of answers, one line a strategy; a single point becomes a level."""
    figure = Figure((7.5, 4.2), dpi=110, layout="constrained")
    axes = figure.subplots()
    for place, (name, curve) in enumerate(curves.items()):
        if len(curve) > 1:
            axes.plot(list(curve), list(curve.values()), ".-", color=f"C{place}", label=name)
        else:
            ((answers, oa),) = curve.items()
            axes.axhline(oa, ls=":", color=f"C{place}", label=f"{name} ({answers} labels)")
    axes.set(xlabel="answers", ylabel="OA", ylim=(0, 1.02))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="lower right", fontsize=8)
    return figure


def study_files(
    directory: Address, stem: str, header: Sequence[str], storage_options: StorageOptions
) -> tuple[Location, Location]:
    """Where a study's table and picture go, if they would replace only their like."""
    folder = Location.of(directory or ".", storage_options)
    table, picture = folder / f"{stem}.csv", folder / f"{stem}.png"
    check_replaceable(table, header_matcher(",".join(header)))
    check_replaceable(picture, lambda file: table.exists() or is_our_picture(file))
    return table, picture
