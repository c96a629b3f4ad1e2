"""The choices of how a scene's spectra are prepared, which a store remembers."""

from dataclasses import dataclass

import numpy as np

from dlss_dask.errors import InputError


@dataclass(frozen=True)
class SurveyOptions:
    """Whether detector faults are repaired, gaps filled, and spectra divided by brightness."""

    repair: bool = True
    fill_gaps: bool = False
    normalize: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.fill_gaps, bool | np.bool_):
            raise InputError(f"fill_gaps must be True or False; got {self.fill_gaps!r}.")
        if self.normalize is not None and str(self.normalize) != "brightness":
            raise InputError(
                f'normalize must be "brightness", or be left out; got {self.normalize!r}.'
            )

    def parameters(self) -> dict[str, bool | str | None]:
        """As a store has them. A default is None, as it is in a store from before the option."""
        return {
            "repair": None if self.repair else False,
            "fill_gaps": True if self.fill_gaps else None,
            "normalize": self.normalize,
        }
