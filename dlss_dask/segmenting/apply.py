"""`apply`: paint another scene with the classes of a finished store."""

import hashlib
import logging
import math
from functools import partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

from dlss_dask.arguments import DaskClient, Source, StoreLike
from dlss_dask.engine.executors import LIGHT_JOB, ExecutorChoice
from dlss_dask.engine.job import start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.engine.store_writer import StoreWriter
from dlss_dask.engine.targets import TAUGHT_STORE, NewResult
from dlss_dask.engine.workspace import Workspace
from dlss_dask.errors import InputError
from dlss_dask.inputs.opening import ReadOptions, may_guess, open_input
from dlss_dask.phases import Granularity, Phase
from dlss_dask.readers.band_names import Pairing, pair_by_name
from dlss_dask.readers.cube import Cube
from dlss_dask.scene.preprocessing.survey_options import SurveyOptions
from dlss_dask.scene.steps import transfer_phases
from dlss_dask.scene.transfer.band_resampling import (
    WELL_COVERED,
    Bands,
    match_bands,
    tell_bands_apart,
)
from dlss_dask.segmenting.schedule import Schedule
from dlss_dask.segmenting.sizing import lay_out
from dlss_dask.store.group import Store
from dlss_dask.store.manifest import read_attributes
from dlss_dask.store.result import Result
from dlss_dask.teaching.model_transfer import TransferredModel

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")


def _digest(result: Result, model: TransferredModel, pairing: Pairing) -> str:
    """Changes when the source store would paint another map or legend."""
    examples = model.source_examples
    legend = [(one.value, one.name, one.color) for one in model.classes]
    digest = hashlib.sha256(repr([result.edition, legend]).encode())
    for part in (examples.features[:, 0], examples.classes, np.array(model.context)):
        digest.update(part.tobytes())
    if pairing.places:
        digest.update(repr(pairing.places).encode())
    return digest.hexdigest()[:16]


def _digest_of_0_2(target: Store, model: TransferredModel) -> str | None:
    """The digest in a store that version 0.2 made from this model, which then stays as it is."""
    attrs = read_attributes(target) or {}
    stored = str(attrs.get("parameters", {}).get(TAUGHT_STORE))
    return stored if len(stored) == 12 and model.made(Result(target, attrs)) else None


def _paired_bands(result: Result, source: Bands, cube: Cube) -> tuple[Bands, Pairing]:
    """The new scene's bands. If their names pair them, they take the taught scene's numbers."""
    bands, pairing = Bands(cube.bands, cube.stored_shape[2], cube.wavelengths), Pairing()
    if not (tell_bands_apart(source.wavelengths) and tell_bands_apart(bands.wavelengths)):
        names = result.attrs.get("input_band_names"), cube.stored_band_names
        pairing = pair_by_name(*names, "the taught scene", "the new scene")
    if pairing.places:
        bands = Bands(np.take(pairing.places, cube.bands), source.stored)
    return bands, pairing


def _legend_phases(
    source_result: Result, model: TransferredModel, writer: StoreWriter
) -> list[Phase]:
    def note(space: Workspace) -> None:
        found = space.load("statistics")
        gain, covered = float(found["gain"]), float(found["covered"])
        if gain != 1:
            log.info("The scene is %.3g times as bright as the taught one; allowed for.", gain)
        if found["old_mixing"].size:
            log.log(
                logging.INFO if covered >= WELL_COVERED else logging.WARNING,
                "The bands differ, and were brought to %d common ones, which stand for %.0f%% of "
                "the taught scene's.",
                *(found["old_mixing"].shape[1], 100 * covered),
            )
        facts = {"store": str(source_result.store), "gain": gain, "covered": covered}
        writer.attrs["applied"] = {"novel_share": None} | writer.attrs.get("applied", {}) | facts

    return [
        Phase("light", Granularity.IN_CLIENT, note),
        Phase("legend", Granularity.IN_CLIENT, partial(model.write_to, writer.attrs)),
    ]


def apply(
    store: StoreLike,
    source: Source,
    new_store: StoreLike,
    *,
    fill_gaps: bool | None = None,
    client: DaskClient | str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Listener = False,
    **options: Unpack[ReadOptions],
) -> "xr.Dataset":
    """Map another scene with the classes, values and colours of a store.

    Bands are matched by wavelength unless those repeat, else by name, else by position, and
    another overall illumination is allowed for. The same call again does only what is missing. The
    new store can be asked about and taught further.

    Parameters
    ----------
    store : path, URL or Dataset
        A store from `segment` or `apply`. If it has no answers, its clusters are the classes.
    source : path, URL, NumPy array or xarray object
        The new scene, as `open_cube` takes it.
    new_store : path or URL
        Where the result goes.
    fill_gaps : bool, optional
        Map a pixel that lacks some bands or dates from those that it has, with a lower confidence.
        By default, as `store` was made. Its `normalize` always applies.
    client, workers, overwrite, progress, **options
        As for `segment`.

    Returns
    -------
    xarray.Dataset
        The new store, with ``taught_labels``, ``taught_confidence`` and ``novelty``. Its ``labels``
        are the old store's clusters, and ``attrs["applied"]`` has the ``novel_share``.
    """
    choice, credentials = ExecutorChoice(client, workers).resolved(), options.get("storage_options")
    source_result, target = (
        Result.open(store, "segment", credentials),
        Store.at(new_store, credentials),
    )
    if source_result.store.location.holds(target.location) or target.location.holds(
        source_result.store.location
    ):
        raise InputError(
            f"The new store {target} overlaps {source_result.store}. Choose another path for it."
        )
    cube, model = open_input(source, options), TransferredModel.of(source_result)
    before = source_result.attrs["parameters"]
    fill_gaps = bool(before.get("fill_gaps")) if fill_gaps is None else fill_gaps
    preparing = SurveyOptions(may_guess(options), fill_gaps, before.get("normalize"))
    cube = cube.with_zero_gaps() if fill_gaps else cube
    bands, pairing = _paired_bands(source_result, model.source_model.bands, cube)
    try:
        match_bands(model.source_model.bands, bands)
    except InputError as error:
        raise InputError(f"{pairing.note} {error}") if pairing.places else error from None
    if pairing.note and not pairing.places:
        log.warning(
            "The bands' names differ between the scenes. Check that the bands are the same."
        )
    if (
        before.get("exclude")
        and options.get("exclude") is None
        and not options.get("exclude_clouds")
    ):
        log.warning(
            "The taught scene had pixels excluded, and this one has none. If it has clouds, they "
            "get a class too: pass --exclude-clouds or --exclude."
        )
    cube = cube.with_notes(*filter(None, [pairing.note]))
    layout = lay_out(cube, source_result.tiles.step)
    survey, classes = transfer_phases(model.source_model, bands, cube.name, preparing)
    schedule = Schedule(cube, survey, classes, preparing)
    parameters = {
        TAUGHT_STORE: (not overwrite and _digest_of_0_2(target, model))
        or _digest(source_result, model, pairing),
        "tile": source_result.tiles.step,
    }
    outputs = schedule.outputs | {"novelty"}
    spec = schedule.job_spec(
        NewResult(target, "segment", cube, layout, outputs, overwrite, parameters),
        lambda _: math.prod(cube.shape) <= LIGHT_JOB,
        partial(_legend_phases, source_result, model),
    )
    return start_job(spec, choice, progress).result()
