"""Which of a user's labels mean "unlabelled", and which are spellings of one class."""

import logging
import re
from collections import Counter
from dataclasses import dataclass

from dlss_dask.active.class_names import clean_label, is_skip_word, name_key, whole_number
from dlss_dask.errors import InputError
from dlss_dask.store.answers.replay import Answers

log = logging.getLogger("dlss_dask")

_MISSING = re.compile(
    r"NA|na|-?(NaN|nan|NAN)|NaT|\\N|--|-?1\.#(IND|QNAN)"
    r"|(?i:null|[<(\[](null|na|blank)[>)\]]|#NA|#NAME\?|#(VALUE|REF|NUM|NULL|DIV/0)!)"
)
"""What R, pandas, databases and spreadsheets write for a missing value. Na is sodium."""
ZERO_ADVICE = (
    'If 0 is a class, give `teach`, `score` or `report` --unlabelled none (unlabelled="none" in '
    "Python), or the value that does mean unlabelled; other commands need classes from 1."
)


def is_missing_word(value: object) -> bool:
    return bool(_MISSING.fullmatch(str(value).strip()))


@dataclass(frozen=True)
class LabelRules:
    """How labels are read for one store."""

    unlabelled: int | None = 0
    stated: bool = False
    """Whether the user chose `unlabelled`, so that it needs no note."""
    classes: tuple[str, ...] = ()
    """The names of the store's classes, and "0" if one has that number. None of them is a skip."""

    @classmethod
    def of(cls, answers: Answers, unlabelled: int | str | None = "auto") -> "LabelRules":
        """From a store's answers and the public argument."""
        shown, text = answers.legend_classes(), str(unlabelled).strip().casefold()
        classes = (*(one.name for one in shown), *("0" for one in shown if 0 in one.numbers))
        if text == "auto":
            return cls(classes=classes)
        if (number := whole_number(text)) is None and text != "none":
            raise InputError(f"unlabelled must be a whole number or none; got {unlabelled!r:.40}.")
        return cls(number, True, classes)


class LabelReader:
    """Cleans the labels of one source, and counts those that need a note."""

    def __init__(self, rules: LabelRules) -> None:
        self._rules, self._classes = rules, {name.casefold() for name in rules.classes}
        self._spellings = {name_key(name): name for name in reversed(rules.classes)}
        self._skips: Counter[str] = Counter()
        self._kept: Counter[str] = Counter()
        self._zeros = 0
        self._seen: set[str] = set()

    def spelled(self, name: str) -> str:
        """A name in the Unicode form that the store has it in, or else that came first."""
        first = self._spellings.setdefault(name_key(name), name)
        return (
            name if (own := name.casefold()) in self._classes or own == first.casefold() else first
        )

    def read(self, value: object) -> str:
        """The label as it is stored; "" is a skip."""
        rules, text = self._rules, "" if value is None else str(value).strip()
        if is_skip_word(text) or is_missing_word(text):
            if not isinstance(value, str):  # a true NaN or NA
                return ""
            (self._kept if text in rules.classes else self._skips)[text] += 1
            return text if text in rules.classes else ""
        label = "0" if whole_number(text) == 0 else clean_label(text)
        if label == "0" and not rules.stated:
            if label in rules.classes:
                self._kept[label] += 1
                return label
            self._zeros += 1
        if not name_key(label) or (rules.unlabelled is not None and label == str(rules.unlabelled)):
            return ""
        self._seen.add(label)
        return self.spelled(label)

    def log_notes(self, source: str) -> None:
        """Say what was not taken at its word."""
        if self._skips:
            log.warning(
                "%d label(s) such as %s in %s were taken as skips.",
                *(self._skips.total(), ", ".join(list(self._skips)[:8]), source),
            )
        for name, count in self._kept.items():
            fix = "give --unlabelled 0" if name == "0" else "delete that class with `legend`"
            log.warning(
                "%d label(s) %s in %s were taken as the store's class %s. If they are blanks, %s.",
                *(count, name, source, name, fix),
            )
        if "None" in self._seen and "none" not in self._classes:
            log.warning("None in %s was taken as a class. If it is a blank, clear it.", source)
        if self._zeros and (not self._seen or any(map(str.isdecimal, self._seen))):
            log.warning(
                "%d label(s) in %s are 0, and were taken as unlabelled. %s",
                *(self._zeros, source, ZERO_ADVICE),
            )
