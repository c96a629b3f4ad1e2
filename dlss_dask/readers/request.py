"""What the caller said about an input, as readers take it, and the words of their messages."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dlss_dask.arguments import StorageOptions


@dataclass(frozen=True)
class Request:
    """The caller's options that say which raster of a file is meant, and how it is laid out."""

    variable: str | None = None
    axes: str | None = None
    plane: bool = False
    """Whether a single layer is wanted, such as a truth or a mask, rather than a cube."""
    option: str = "variable"
    """The name under which the caller takes `variable`, for messages."""
    guess: bool = True
    """Whether to go beyond what the file states, and to recognise products."""
    time: str | int | None = None
    """The step of a time axis to read, or "stack"."""
    storage_options: StorageOptions = field(default=None, compare=False, repr=False)
    """For the URLs that a local file names."""

    @property
    def flag(self) -> str:
        if self.option in ("mask_variable", "exclude_variable"):  # there are no such options
            role = self.option.removesuffix("_variable")
            return f"{role}= as an array in Python, or save it in a file of its own"
        return f"--{self.option.replace('_', '-')} NAME ({self.option}= in Python)"


def names_text(names: Sequence[object], most: int = 12) -> str:
    """The first of many names, for a message."""
    more = f" and {len(names) - most} more" if names[most:] else ""
    return ", ".join(map(str, names[:most])) + more
