"""Turns what a user asks of the legend into the edits that the answer log keeps."""

import copy
import logging
from collections.abc import Mapping, Sequence

from dlss_dask.active.class_names import class_number, clean_label, name_key, same_label
from dlss_dask.diffusion.settings import MAX_CLASSES
from dlss_dask.errors import InputError
from dlss_dask.labels.files.legend_file import LegendRow, clean_color
from dlss_dask.labels.files.records import listing
from dlss_dask.store.answers.answer_log import AnswerLog
from dlss_dask.store.answers.class_registry import Edit, TaughtClass
from dlss_dask.store.answers.replay import Answers, Outline
from dlss_dask.store.palette import new_class_color

log = logging.getLogger("dlss_dask")


class LegendEditor:
    """A pending batch of legend edits, each checked against the result of those before it."""

    def __init__(self, answers: Answers) -> None:
        self._register = copy.deepcopy(answers.registry)
        self._answered = set(answers.counts)
        self._keys: dict[str, str] = {}
        self._values: dict[str, int] = {}
        self._colors: dict[str, str] = {}
        self._edits: list[Edit] = []

    def commit(
        self, log: AnswerLog, clusters: Sequence[Outline] = (), source: str = ""
    ) -> str | None:
        """Add the edits to a log as one batch, and return its name unless there are none."""
        keys = {o.label: self._register.key_for(o.label) for o in clusters if o.label} | self._keys
        return log.add(
            {},
            clusters,
            keys=keys,
            values=self._values,
            colors=self._colors,
            edits=self._edits,
            source=source,
        )

    def _shown_classes(self) -> list[TaughtClass]:
        return [one for one in self._register if one.declared or one.value in self._answered]

    def lookup(self, label: object) -> TaughtClass | None:
        """A class by its name, number or value."""
        text = clean_label(label) or str(label).strip()  # a class may be called 0, or ?
        by_value = (one for one in self._shown_classes() if one.value == class_number(text))
        return self._register.find(text) or next(by_value, None)

    def _require_class(self, label: object) -> TaughtClass:
        if (one := self.lookup(label)) is None:
            names = listing([one.name for one in self._shown_classes()])
            there = f"The classes are {names}." if names else "There are none yet."
            raise InputError(
                f"Nothing was changed: {str(label)!r:.110} is no taught class. {there}"
            )
        return one

    def _edit(self, one: TaughtClass, **change: object) -> None:
        self._edits.append({"class": one.key, **change})
        self._register.apply(self._edits[-1])

    def _merge(self, one: TaughtClass, into: TaughtClass) -> None:
        log.info("Merged %s into %s.", one.name, into.name)
        self._edit(one, into=into.key)
        self._edit(into)

    def add(self, label: object, value: int | None = None) -> TaughtClass:
        """Declare a class, which need not have answers yet."""
        if not (name := clean_label(label)):
            raise InputError(f"{str(label)!r:.40} cannot name a class: it means a skip.")
        return self._declare(name, value)

    def _declare(self, name: str, value: int | None, *, exact: bool = False) -> TaughtClass:
        """With `exact`, a class whose name has another Unicode form is another class."""
        if not (one := self._register.find(name, exact=exact)):
            if len(self._shown_classes()) >= MAX_CLASSES:
                raise InputError(f"Nothing was changed: the limit is {MAX_CLASSES} classes.")
            self._keys[name] = self._register.unused_key(name)
            self._values |= {name: value} if value else {}
            self._colors |= self._register.introduce({name: self._keys[name]}, self._values)
            one = self._require_class(name)
        if not one.declared:
            self._edit(one)
        return one

    def import_classes(self, classes: Sequence[TaughtClass]) -> list[TaughtClass]:
        """Declare another store's classes, with their values where those are free."""
        found = [self._declare(one.name, one.value, exact=True) for one in classes]
        for one, old in zip(found, classes, strict=True):
            self.recolor(one.name, old.color)
            for number in old.numbers - one.numbers:
                self._edit(one, number=number)
        return found

    def rename(self, changes: Mapping[object, object]) -> None:
        """All at once, so that two classes can swap names. Classes left with one name merge."""
        moving = {self._require_class(old).key: clean_label(new) for old, new in changes.items()}
        settled: dict[str, TaughtClass] = {}
        for key, name in moving.items():
            one, holder = self._register.get(key), self._register.find(name)
            assert one is not None
            if not name:
                raise InputError(
                    f"Nothing was changed: {one.name} needs a new name that is no skip."
                )
            if holder and holder is not one and holder.key in moving:
                if class_number(name):
                    raise InputError(
                        "Nothing was changed: classes can swap names, but not numbers."
                    )
                holder = None
            if (holder := settled.get(name_key(name), holder)) and holder is not one:
                if holder not in self._shown_classes():
                    # All its answers were corrected, so it yields. A withdrawal can revive them.
                    self._edit(holder, into=one.key)
                else:
                    self._merge(one, holder)
                    continue
            if name != one.name:
                self._edit(one, name=name, number=class_number(name))
            settled[name_key(name)] = one

    def recolor(self, label: object, color: str) -> None:
        if (shade := clean_color(color)) != (one := self._require_class(label)).color:
            self._edit(one, color=shade)

    def delete(self, label: object) -> None:
        self._edit(self._require_class(label), delete=True)

    def _class_of(self, row: LegendRow, rows: Sequence[LegendRow]) -> TaughtClass:
        named = self._register.find(row.name) if row.name else None
        if (value := row.value) is None:
            return self.add(row.name)
        numbered = self.lookup(value)
        if named is None or named is numbered:
            if numbered and not numbered.numbers and row.name and not named:
                log.info("%s has the value %d, so it is now %s.", numbered.name, value, row.name)
            return numbered or self.add(value)
        if numbered is None:
            log.info("%s keeps its value %d; %d now means it too.", row.name, named.value, value)
            return named
        if any(r.value == named.value and same_label(r.name, row.name) for r in rows):
            self._merge(numbered, named)
            return named
        if numbered.name == str(value):
            self._merge(named, numbered)
            return numbered
        raise InputError(
            f"Nothing was changed: {row.place} gives {row.name} the value {value}, but "
            f"{numbered.name} has that for good, and {named.name} has {named.value}. Leave out the "
            "value column, or swap names with --rename."
        )

    def apply_legend(self, rows: Sequence[LegendRow]) -> None:
        """Rows find their class by name or value, and declare it if there is none."""
        for row in sorted(rows, key=lambda row: row.value is None):
            one = self._class_of(row, rows)
            color = row.color or one.color
            if row.name and not row.color and one.name in self._colors:  # new, as a number
                taken = {other.value: other.color for other in self._register if other is not one}
                color = new_class_color(row.name, one.value, taken)
            wanted = (row.name or one.name, color)
            if wanted != (one.name, one.color) or (row.value and row.value not in one.numbers):
                self._edit(one, name=wanted[0], color=wanted[1], number=row.value)
