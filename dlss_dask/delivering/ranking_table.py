"""The summary table of a comparison, for the terminal and the report."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

_HEADER = ["method", "OA", "AA", "kappa", "seconds"]
_TEST_HEADER = ["difference", "95% interval", "t", "t (paper)", "df", "p", "p (Holm)"]


def _test_cells(pair: "xr.Dataset") -> list[str]:
    if pair["test_note"].item():
        return [""] * len(_TEST_HEADER)
    return [
        f"{pair['mean_difference'].item():+.3f}",
        f"{pair['ci_low'].item():+.3f} to {pair['ci_high'].item():+.3f}",
        *(f"{pair[name].item():.2f}" for name in ("t_statistic", "t_statistic_paper")),
        str(pair["degrees_of_freedom"].item()),
        *(f"{pair[name].item():.2g}" for name in ("p_value", "p_holm")),
    ]


def ranking_table(tests: "xr.Dataset") -> tuple[list[str], list[list[Any]], list[str]]:
    """Header, rows and notes from the result of `ttest`, best method first."""
    names, tuned = tests["algorithm"].values.tolist(), tests["tuned_on_truth"].values
    means = {
        n: np.ma.masked_invalid(tests[n].values).mean(axis=1)
        for n in ("oa", "aa", "kappa", "seconds")
    }
    order = np.argsort(-means[tests.attrs["metric"]].filled(-np.inf), kind="stable")
    best = next((place for place in order if not tuned[place]), order[0])
    rows, untested, failures = [], {}, []  # type: ignore[var-annotated]
    for place in order:
        pair = tests.isel(algorithm=best, versus=place)
        cells = [
            "failed" if m.mask.any() and m.mask[place] else float(m[place]) for m in means.values()
        ]
        rows.append([names[place] + " *" * int(tuned[place]), *cells, *_test_cells(pair)])
        if place != best and pair["test_note"].item():
            untested.setdefault(pair["test_note"].item(), []).append(names[place])
        if errors := list(filter(None, tests["error"].values[place])):
            failures.append(f"{names[place]} failed on {len(errors)} patch(es): {errors[0]}")
    notes = [
        f"Means over {tests.sizes['patch']} patch(es); {tests.attrs['patches_left_out']} with "
        "fewer than two classes were left out.",
        f"Tests are paired and two-sided, of {tests.attrs['metric']}: {names[best]} less each.",
        *(
            ["* Tuned on the truth: the best of a grid of settings on each patch."]
            * bool(tuned.any())
        ),
        *(f"{', '.join(methods)}: {note}." for note, methods in untested.items()),
        *failures,
    ]
    if any(any(row[len(_HEADER) :]) for row in rows):
        return _HEADER + _TEST_HEADER, rows, notes
    return _HEADER, [row[: len(_HEADER)] for row in rows], notes
