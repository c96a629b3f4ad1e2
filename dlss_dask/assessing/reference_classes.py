"""The classes that a validation sample's answers name, through renames, merges and deletes."""

from collections.abc import Mapping

from dlss_dask.active.class_names import class_number
from dlss_dask.evaluation.pairing import Category
from dlss_dask.labels.class_raster import ZERO
from dlss_dask.store.answers.replay import Answers
from dlss_dask.store.answers.validation_log import ValidationSample


class ReferenceClasses:
    """The reference classes under their present names, numbered from 1 as they are met."""

    def __init__(self, answers: Answers, draw: ValidationSample, legend: Mapping[int, str]) -> None:
        self._registry, self._legend = answers.registry, legend
        self._values: dict[str, int] = {}
        self.categories: dict[int, Category] = {}
        self.notes: list[str] = []
        taught = draw.strata if draw.map == "taught_labels" else []
        self._at_draw = {one["name"].casefold(): one["value"] for one in taught}
        self._last_bearer: dict[str, str] = {}
        """By every name that a class has had, even in a batch that was withdrawn: its key."""
        self._last_name: dict[str, str] = {}
        """By key, for a class that is no longer in the registry."""
        for batch in (batch for batch in answers.log if batch.same_scene):
            for label, key in batch.content.get("classes", {}).items():
                self._last_bearer[label.casefold()] = key
                self._last_name.setdefault(key, label)
            for edit in batch.content.get("legend", ()):
                if "name" in edit:
                    self._last_bearer[edit["name"].casefold()] = edit["class"]
                    self._last_name[edit["class"]] = edit["name"]

    def _name_of(self, key: str, otherwise: str) -> str:
        one = self._registry.get(key)
        return one.name if one else self._last_name.get(key, otherwise)

    def _present_name(self, name: str) -> str:
        """For a name given at an unknown time: the class that has it, or else that had it last."""
        folded = name.casefold()
        if one := self._registry.find(name):
            if self._at_draw.get(folded, one.value) != one.value:
                self._note(f"{name!r} named another class at the draw, and means the present one.")
            return one.name
        found = self._name_of(self._last_bearer.get(folded, folded), name)
        if found.casefold() in self._at_draw and folded not in self._at_draw:
            self._note(f"{name!r} was counted as {found!r}, of which it is a former name.")
        return found

    def _note(self, text: str) -> None:
        if (note := f"The answer {text} Correct the answers if that is wrong.") not in self.notes:
            self.notes.append(note)

    def value(self, label: str, key: str = "") -> int:
        """That of an answer. `key` is the taught class that it meant when given, if known."""
        number = class_number(label)
        name = self._legend.get(ZERO if label == "0" else number or 0, label)
        if key:
            name = self._name_of(key, name)
        elif not class_number(name):
            name = self._present_name(name)
        value = self._values.setdefault(name.casefold(), len(self._values) + 1)
        known = self.categories.get(value, Category(name))
        self.categories[value] = known._replace(numbers=known.numbers.union(filter(None, [number])))
        return value
