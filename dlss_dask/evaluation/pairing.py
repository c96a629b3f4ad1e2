"""Which class of a map stands for which class of a truth: by name, by number, or by best match."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dlss_dask.evaluation.metrics import hungarian_matching

BY_NAME, BY_NUMBER, BY_MATCH = "name", "number", "best match"
HINT_GAIN = 0.2
"""A best match that adds this much OA points to other numbers or names, not to a poor map."""
HOW_TO_NAME = (
    " --legend FILE (legend= in Python), a CSV of value and name, names the truth's classes, and "
    "`legend` renames the map's."
)
"""Ends the notes that a legend can settle."""
_MAX_LISTED = 12
"""Names in a note. The result lists them all."""


class Category(NamedTuple):
    """A class of a map or of a truth."""

    name: str
    numbers: frozenset[int] = frozenset()
    """What it is called where classes are numbers."""

    @property
    def named(self) -> bool:
        return not self.name.isdecimal()


Categories = Mapping[int, Category]
"""By value."""


def quoted_list(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(map(repr, names[:_MAX_LISTED])) + more


@dataclass
class Pairing:
    """A correspondence between a map's classes and a truth's, which orders the confusion matrix.

    Truth classes that share a partner, as after a merge of taught classes, count as one.
    """

    by: str
    mapped: Categories
    truth: Categories
    partners: dict[int, int]
    """The map's value for each value of the truth that has one."""
    notes: list[str] = field(default_factory=list)

    @property
    def rows(self) -> list[int]:
        """The map's values. Those with a partner come first, in the order of `columns`."""
        paired = dict.fromkeys(self.partners[value] for value in sorted(self.partners))
        return [*paired, *sorted(self.mapped.keys() - paired.keys())]

    @property
    def pair_count(self) -> int:
        return len(set(self.partners.values()))

    @property
    def columns(self) -> list[list[int]]:
        """The truth's values in each column of the confusion matrix."""
        groups: dict[int, list[int]] = {}
        for value in sorted(self.partners):
            groups.setdefault(self.partners[value], []).append(value)
        return [*groups.values(), *([v] for v in sorted(self.truth.keys() - self.partners.keys()))]

    def names(self) -> tuple[list[str], list[str]]:
        """Those of the rows and of the columns."""
        columns = [" + ".join(self.truth[v].name for v in group) for group in self.columns]
        return [self.mapped[value].name for value in self.rows], columns

    def indices(self, labels: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each pair of values; -1 for a value that has none."""
        rows = {value: place for place, value in enumerate(self.rows)}
        columns = {value: place for place, group in enumerate(self.columns) for value in group}
        return (
            np.array([rows.get(value, -1) for value in labels.tolist()], int),
            np.array([columns.get(value, -1) for value in truth.tolist()], int),
        )

    def to_dict(self) -> dict[str, Any]:
        (rows, columns), count = self.names(), self.pair_count
        pairs = zip(rows[:count], self.rows, columns, self.columns, strict=False)
        keys = ("map", "map_value", "truth", "truth_values")
        return {
            "by": self.by,
            "pairs": [dict(zip(keys, pair, strict=True)) for pair in pairs],
            "only_in_map": rows[count:],
            "only_in_truth": columns[count:],
        }


def _agreement(partners: Mapping[int, int], pairs: np.ndarray, weights: np.ndarray) -> float:
    right = np.array([partners.get(truth) == label for label, truth in pairs.tolist()], bool)
    return float(weights[right].sum() / weights.sum())


def best_match(
    mapped: Categories, truth: Categories, pairs: np.ndarray, weights: np.ndarray
) -> Pairing:
    """The one-to-one pairing by Hungarian matching. `pairs` holds rows of (map, truth) values."""
    found = hungarian_matching(np.column_stack([pairs, weights])) if len(pairs) else {}
    return Pairing(BY_MATCH, mapped, truth, {int(t): int(label) for label, t in found.items()})


def _stated_partners(mapped: Categories, truth: Categories) -> dict[int, int]:
    """Names decide. A number does only where one of the two classes has no name."""
    by_name = {one.name.casefold(): value for value, one in mapped.items()}
    by_number = {number: value for value, one in mapped.items() for number in one.numbers}
    partners = {}
    for value, one in truth.items():
        numbered = [by_number[number] for number in sorted(one.numbers) if number in by_number]
        numbered = [other for other in numbered if not (one.named and mapped[other].named)]
        if one.name.casefold() in by_name:
            partners[value] = by_name[one.name.casefold()]
        elif numbered:
            partners[value] = numbered[0]
    return partners


def pair_taught(
    mapped: Categories, truth: Categories, pairs: np.ndarray, weights: np.ndarray
) -> Pairing:
    """Pair taught classes by what they are called, or by best match where that cannot be done."""
    best, partners = best_match(mapped, truth, pairs, weights), _stated_partners(mapped, truth)
    named = any(one.named for one in truth.values())
    blind = "Classes were paired by best match, which cannot see swapped names"
    if not named and not all(one.numbers for one in mapped.values()):
        best.notes.append(
            f"{blind}: the map's classes have names, and the truth's only numbers.{HOW_TO_NAME}"
        )
        return best
    if named and not partners:
        ours, theirs = (quoted_list([c.name for c in side.values()]) for side in (mapped, truth))
        best.notes.append(
            f"{blind}: the map's classes ({ours}) and the truth's ({theirs}) share no name."
            f"{HOW_TO_NAME}"
        )
        return best
    by_name = named and any(one.named for one in mapped.values())
    found = Pairing(BY_NAME if by_name else BY_NUMBER, mapped, truth, partners)
    for side in ("map", "truth"):
        if alone := found.to_dict()[f"only_in_{side}"]:
            found.notes.append(
                f"Only the {side} has {quoted_list(alone)}. Scored pixels of these count as errors."
            )
    if len(pairs):
        plain, most = (_agreement(one.partners, pairs, weights) for one in (found, best))
        if most - plain >= HINT_GAIN:
            fix = "Check for swapped names" if by_name else "The truth may use other numbers"
            moved = [
                f"{mapped[label].name} = {truth[value].name}"
                for value, label in sorted(best.partners.items())
                if partners.get(value) != label
            ]
            found.notes.append(
                f"OA is {plain:.2f} by {found.by}, but would be {most:.2f} with the map's classes "
                f"paired to the truth's as {quoted_list(moved)}. {fix}.{HOW_TO_NAME}"
            )
    return found
