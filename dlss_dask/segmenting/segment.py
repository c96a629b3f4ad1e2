"""`segment`: from a scene to a finished store."""

from typing import TYPE_CHECKING, Unpack

from dlss_dask.arguments import DaskClient, Size, Source, StoreLike
from dlss_dask.engine.executors import ExecutorChoice
from dlss_dask.engine.job import start_job
from dlss_dask.engine.progress import Listener
from dlss_dask.inputs.opening import ReadOptions
from dlss_dask.segmenting.submit import segment_spec

if TYPE_CHECKING:
    import xarray as xr

    from dlss_dask.diffusion.estimator import DLSS


def segment(
    source: Source,
    store: StoreLike,
    *,
    classes: int | str = "auto",
    tile_classes: int | str = "auto",
    tile_labels: bool = True,
    tile: Size = 64,
    estimator: "DLSS | None" = None,
    fill_gaps: bool = False,
    normalize: str | None = None,
    client: DaskClient | str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool | Listener = False,
    **options: Unpack[ReadOptions],
) -> "xr.Dataset":
    """Make the class maps of a scene and write them to a zarr store.

    The same call again does only what is missing. With another `classes` it reuses the tile work
    and replaces ``labels``, ``confidence`` and the class table.

    Parameters
    ----------
    source : path, URL, NumPy array or xarray object
        The scene, as `open_cube` takes it. The keywords from `variable` on say how to read it.
    store : path or URL
        Where the result goes. Workers must be able to reach it.
    classes : int or "auto", default="auto"
        The number of scene-wide classes in ``labels``, at most 255.
    tile_classes : int or "auto", default="auto"
        K within each tile, for ``tile_labels``.
    tile_labels : bool, default=True
        Whether to run the paper's DLSS in each tile. It is most of the time, and ``labels`` does
        not use it. Running again with it adds only that.
    tile : int or (int, int), default=64
        A tile's height and width, at most 512 × 512 pixels.
    estimator : DLSS, optional
        Its parameters are used on each tile. A number in `tile_classes` replaces its K.
    fill_gaps : bool, default=False
        Map a pixel that lacks some bands or dates from those that it has, with a lower confidence.
        Otherwise it is nodata. A nodata value of 0 then marks a gap in a single band too.
    normalize : {"brightness"}, optional
        Class spectra by their shape, whatever their brightness: for hills and round objects.
        The store remembers this and `fill_gaps` for `teach` and `apply`.
    client : distributed.Client or str, optional
        A client, which is left open, or a scheduler's address. By default Dask's current client
        if there is one, else a local cluster; a small scene then runs on this process's threads.
    workers : int, optional
        Start a local cluster of this many worker processes, and close it afterwards.
    overwrite : bool, default=False
        Start afresh in a dlss-dask store that holds another run. Nothing else is ever replaced.
    progress : bool or callable, default=False
        Show a progress bar, or call this with each change in `Job.progress`.
    **options
        As for `open_cube`.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. docs/store.md lists its variables.

    Raises
    ------
    InputError
        If an argument or the input cannot be used.
    RunError
        If the run cannot finish. Finished work is kept.
    """
    choice = ExecutorChoice(client, workers).resolved()
    own = (classes, tile_classes, tile_labels, tile, estimator, overwrite, fill_gaps, normalize)
    spec = segment_spec(choice, source, store, *own, **options)
    return start_job(spec, choice, progress).result()
