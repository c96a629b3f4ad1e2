"""A confusion matrix, and the accuracies that follow from it as plain JSON values."""

from typing import Any

import numpy as np

from dlss_dask.evaluation.pairing import BY_MATCH, Pairing


def confusion_matrix(pairing: Pairing, pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights of (map, truth) value pairs, summed in the pairing's rows and columns."""
    table = np.zeros((len(pairing.rows), len(pairing.columns)), weights.dtype)
    np.add.at(table, pairing.indices(pairs[:, 0], pairs[:, 1]), weights)
    return table


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _per_class(pairing: Pairing, table: np.ndarray, counts: np.ndarray) -> list[dict[str, Any]]:
    (rows, columns), paired = pairing.names(), pairing.pair_count
    places: list[tuple[int | None, int | None]] = [
        (place if place < paired else None, place) for place in range(len(columns))
    ]
    places += [(place, None) for place in range(paired, len(rows))]
    found = []
    for row, column in places:
        mapped = 0 if row is None else table[row].sum()
        true = 0 if column is None else table[:, column].sum()
        right = float(table[row, column]) if row == column else 0.0
        found.append(
            {
                "name": rows[row or 0] if column is None else columns[column],
                "map_class": None if row is None else rows[row],
                "users_accuracy": _share(right, mapped),
                "producers_accuracy": _share(right, true),
                "f1": _share(2 * right, mapped + true),
                "pixels": 0 if column is None else int(counts[:, column].sum()),
                "map_pixels": 0 if row is None else int(counts[row].sum()),
            }
        )
    return found


def accuracy_report(
    pairing: Pairing, counts: np.ndarray, table: np.ndarray | None = None
) -> dict[str, Any]:
    """A map's entry in `score`. For a sample, `table` holds the shares of area that it estimates.

    `per_class` follows the columns, and then the rows that have no partner.
    """
    table = counts.astype(float) if table is None else table
    (rows, columns), paired, total = pairing.names(), pairing.pair_count, table.sum()
    per_class = _per_class(pairing, table, counts)
    oa = aa = kappa = None
    if total:
        oa = float(table.diagonal()[:paired].sum() / total)
        chance = table.sum(axis=1)[:paired] @ table.sum(axis=0)[:paired] / total**2
        kappa = float((oa - chance) / (1 - chance)) if chance < 1 else 1.0
        aa = float(np.mean([one["producers_accuracy"] for one in per_class if one["pixels"]]))
    return {
        "oa": oa,
        "aa": aa,
        "kappa": kappa,
        "pixels": int(counts.sum()),
        "matched": pairing.by == BY_MATCH,
        "confusion": {"map": rows, "truth": columns, "counts": counts.tolist()},
        "per_class": per_class,
        "matching": pairing.to_dict(),
        "notes": list(pairing.notes),
    }
