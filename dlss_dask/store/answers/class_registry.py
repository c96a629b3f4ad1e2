"""The taught classes. Each keeps its value and colour, whatever happens to the others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Any

from dlss_dask.active.class_names import class_number, label_number, name_key, same_label
from dlss_dask.store.palette import class_color, conventional_shades, new_class_color

Edit = Mapping[str, Any]
"""`class`, a key, with any of `name`, `color` and `number`, or with `into` or `delete`."""


@dataclass
class TaughtClass:
    """A class that the analyst has named."""

    key: str
    """What batches of answers call it. Two writers who bring one new label make one key."""
    value: int
    name: str
    color: str
    numbers: set[int] = field(default_factory=set)
    """The numbers that mean this class in an answer."""
    declared: bool = False
    """Whether it is listed even without answers."""

    def add_number(self, number: int | None) -> None:
        if number is not None:
            self.numbers.add(number)


class ClassRegistry:
    """The table of taught classes, as replaying the answers builds it."""

    def __init__(self) -> None:
        self._live: dict[str, TaughtClass] = {}
        self._gone: dict[str, str | None] = {}
        """The key that a class was merged into; None if it was deleted."""
        self._spent: set[int] = set()

    def __iter__(self) -> Iterator[TaughtClass]:
        return iter(self._live.values())

    def get(self, key: str | None) -> TaughtClass | None:
        """The class that a key now stands for."""
        while key in self._gone:
            key = self._gone[key]
        return None if key is None else self._live.get(key)

    def find(self, label: str, *, exact: bool = False) -> TaughtClass | None:
        """The class with this name or else this number, or else this name in another Unicode form.

        Replay is `exact`, and leaves out the last: a log may hold two classes that differ only so.
        """
        number, key = label_number(label), name_key(label)
        named = (one for one in self if same_label(one.name, label))
        numbered = (one for one in self if number in one.numbers)
        alike = (one for one in self if not exact and name_key(one.name) == key)
        return next(chain(named, numbered, alike), None)

    def key_for(self, label: str) -> str:
        """The key of a label's class, or an unused one."""
        return known.key if (known := self.find(label)) else self.unused_key(label)

    def unused_key(self, label: str) -> str:
        keys = (label.casefold() + "\n" * again for again in count())
        return next(key for key in keys if key not in self._live and key not in self._gone)

    def enter(
        self,
        keys: Mapping[str, str],
        values: Mapping[str, int] | None = None,
        colors: Mapping[str, str] | None = None,
    ) -> None:
        """Add the classes that are new among these keys by label.

        A number is its own value unless a class has that. A name takes the one in `values`, or else
        the lowest, that was never used.
        """
        for label in sorted(
            keys, key=lambda label: not (class_number(label) or label in (values or {}))
        ):
            if (key := keys[label]) in self._live or key in self._gone:
                continue
            if known := self.find(label, exact=True):
                self._gone[key] = known.key
                continue
            number = class_number(label)
            value = (values or {}).get(label) or number
            taken = {one.value for one in self} if number else self._spent
            if not value or value in taken:
                value = next(free for free in count(1) if free not in self._spent)
            self._spent.add(value)
            color = (colors or {}).get(label) or class_color(value)
            self._live[key] = TaughtClass(key, value, label, color)
            self._live[key].add_number(label_number(label))

    def introduce(self, keys: Mapping[str, str], values: Mapping[str, int]) -> dict[str, str]:
        """`enter`, and choose the new classes' colours, which the batch must record for replay."""
        old, taken = set(self._live), {one.value: one.color for one in self}
        self.enter(keys, values)
        new = [one for one in self if one.key not in old]
        for one in sorted(new, key=lambda one: not conventional_shades(one.name)):
            taken[one.value] = one.color = new_class_color(one.name, one.value, taken)
        return {one.name: one.color for one in new}

    def apply(self, edit: Edit) -> None:
        if not (one := self.get(edit["class"])):
            return
        if "into" in edit:
            if (target := self.get(edit["into"])) and target is not one:
                target.numbers |= one.numbers
                self._gone[self._live.pop(one.key).key] = target.key
        elif edit.get("delete"):
            self._gone[self._live.pop(one.key).key] = None
        else:
            one.name, one.color = edit.get("name", one.name), edit.get("color", one.color)
            one.add_number(edit.get("number"))
            one.declared = True
