"""What the caller said about an input, as readers take it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    """What the caller said about where the raster is."""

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

    @property
    def flag(self) -> str:
        if self.option in ("mask_variable", "exclude_variable"):  # there are no such options
            role = self.option.removesuffix("_variable")
            return f"{role}= as an array in Python, or save it in a file of its own"
        return f"--{self.option.replace('_', '-')} NAME ({self.option}= in Python)"
