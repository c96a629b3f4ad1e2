"""`ttest`: the tests between methods, over the patches of one or more compare stores."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import fields
from itertools import combinations, permutations
from typing import TYPE_CHECKING, Any

import numpy as np

from dlss_dask.arguments import Address, StorageOptions, StoreLike
from dlss_dask.errors import InputError, check_choice
from dlss_dask.evaluation.ttests import PairedTests, paired_tests
from dlss_dask.storage.location import Location
from dlss_dask.storage.output_files import (
    check_not_input,
    check_replaceable,
    header_matcher,
    write_csv,
)
from dlss_dask.store.result import Result

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("dlss_dask")


def _write_tests(tests: "xr.Dataset", path: Address, storage_options: StorageOptions) -> None:
    """The t-tests, one ordered pair of methods to a row."""
    names = tests["algorithm"].values
    columns = {field.name: tests[field.name].values for field in fields(PairedTests)}
    rows = (
        [names[one], names[two], *(values[one, two] for values in columns.values())]
        for one, two in permutations(range(names.size), 2)
    )
    write_csv(path, ["algorithm", "versus", *columns], rows, storage_options)


def ttest(
    stores: StoreLike | Iterable[StoreLike],
    *,
    metric: str = "oa",
    csv: Address | None = None,
    storage_options: StorageOptions = None,
) -> "xr.Dataset":
    """Pool the patches of compare stores, and test every two methods against each other.

    Parameters
    ----------
    stores : one or a list of paths, URLs or Datasets that `compare` returned
        Only the methods that all of them hold are tested.
    metric : {"oa", "aa", "kappa"}, default="oa"
        The score that the paired t-tests compare.
    csv : path, optional
        Also write the tests there, one pair to a row.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    xarray.Dataset
        The scores and tests of a compare store, over all the patches; ``store`` names each one's.
    """
    import xarray as xr

    check_choice("metric", metric, ("oa", "aa", "kappa"))
    several = isinstance(stores, Iterable) and not isinstance(stores, str | Mapping)
    locations: Any = stores if several else [stores]
    results = [Result.open(one, "compare", storage_options) for one in locations]
    if len({result.attrs["run"] for result in results}) < max(len(results), 1):
        raise InputError("Name each compare store once: a patch counted twice falsifies the test.")
    for one, other in combinations(results, 2):
        same_scene = one.attrs["input_fingerprint"] == other.attrs["input_fingerprint"]
        if same_scene and min(one.window.overlap(other.window).shape) > 0:
            log.warning(
                "%s and %s hold the same pixels of one scene. Their patches are not independent, "
                "so the p-values and intervals are too small. Leave one out.",
                *(one.store, other.store),
            )
    if csv is not None:
        target = Location.of(csv, storage_options)
        for result in results:
            check_not_input(target, result.store.location, result.attrs)
        check_replaceable(target, header_matcher("algorithm,versus"))
    parts = [result.dataset() for result in results]
    held = [part["algorithm"].values.tolist() for part in parts]
    names = [name for name in held[0] if all(name in own for own in held)]
    if not names:
        raise InputError("The stores have no method in common. Run them with the same --methods.")
    if left_out := sorted({name for own in held for name in own} - set(names)):
        log.warning("Left out %s, which some stores lack.", ", ".join(left_out))

    pooled = xr.Dataset(coords={"algorithm": names, "versus": names})
    for name in ("oa", "aa", "kappa", "seconds", "error"):
        values = np.hstack([part[name].sel(algorithm=names).values for part in parts])
        pooled[name] = (("algorithm", "patch"), values)
    pooled["tuned_on_truth"] = parts[0]["tuned_on_truth"].sel(algorithm=names).compute().variable
    sizes = [part.sizes["patch"] for part in parts]
    pooled["store"] = ("patch", np.repeat([str(result.store) for result in results], sizes))
    for name, values in paired_tests(pooled[metric].values).variables().items():
        pooled[name] = (("algorithm", "versus"), values)
    pooled.attrs = {
        "metric": metric,
        "patches_left_out": sum(result.attrs["patches_left_out"] for result in results),
    }
    if csv is not None:
        _write_tests(pooled, csv, storage_options)
    return pooled
