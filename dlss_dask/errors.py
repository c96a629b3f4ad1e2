"""The package's exceptions, and the parameter checks that raise them."""

import math
from collections.abc import Collection
from concurrent.futures import CancelledError
from numbers import Integral, Real


class InputError(ValueError):
    """An input or parameter that cannot be used. The message names the cause and the fix."""


class RunError(RuntimeError):
    """A run that started and could not finish. Finished work stays in the store."""


class Cancelled(RunError, CancelledError):
    """A run that was cancelled. Running it again resumes it."""


def check_integer(
    name: str, value: object, low: int, high: int | None = None, *, alternative: str = ""
) -> int:
    """Return `value` as an int, or raise if it is not a whole number in the range."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    other = f" or {alternative}" if alternative else ""
    raise InputError(f"{name} must be a whole number {span}{other}; got {value!r}.")


def check_number(name: str, value: object, *, zero: bool = False) -> float:
    """Return `value` as a float, or raise if it is not finite and positive (or `zero`)."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    wanted = "a number of at least 0" if zero else "a number above 0"
    raise InputError(f"{name} must be {wanted}; got {value!r}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, or raise if it is not one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
