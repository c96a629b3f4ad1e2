"""The method's parameters, checked once."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from dlss_dask.errors import InputError, check_choice, check_integer, check_number

MAX_CLASSES = 255


def check_classes(name: str, value: object) -> int | str:
    """Return a number of classes, or "auto"."""
    if isinstance(value, str) and value == "auto":
        return value
    return check_integer(name, value, 1, MAX_CLASSES, alternative="'auto'")


@dataclass(frozen=True)
class Settings:
    """The parameters of `DLSS`, which documents them."""

    n_clusters: int | str = "auto"
    n_neighbors: int = 100
    sigma: float = 1.0
    diffusion_time: float = 30.0
    n_eigenvectors: int | None = None
    density_neighbors: int = 20
    density_bandwidth: float | None = None
    spatial_radius: int = 3
    consensus: str = "labelled"
    scale_bands: bool = True
    neighbor_search: str = "auto"
    random_state: int = 0

    @classmethod
    def of(cls, estimator: object, random_state: object) -> Self:
        """Those of a `DLSS`, or of a subclass, whose own parameters may be more or fewer.

        As in scikit-learn, a RandomState gives the seed, and None stands for NumPy's global one.
        """
        if random_state is None or isinstance(random_state, np.random.RandomState):
            random_state = (random_state or np.random).randint(2**31 - 1)
        given = {field.name: getattr(estimator, field.name) for field in fields(cls)}
        given["random_state"] = random_state
        return cls(**given)

    def __post_init__(self) -> None:
        if self.scale_bands not in (True, False):
            raise InputError(f"scale_bands must be True or False; got {self.scale_bands!r}.")
        check_choice("consensus", self.consensus, ("labelled", "all"))
        check_choice("neighbor_search", self.neighbor_search, ("auto", "exact", "approximate"))
        plain: dict[str, object] = {  # NumPy scalars become the Python values that JSON takes
            "n_clusters": check_classes("n_clusters", self.n_clusters),
            "n_neighbors": check_integer("n_neighbors", self.n_neighbors, 1),
            "sigma": check_number("sigma", self.sigma),
            "diffusion_time": check_number("diffusion_time", self.diffusion_time, zero=True),
            "density_neighbors": check_integer("density_neighbors", self.density_neighbors, 1),
            "spatial_radius": check_integer("spatial_radius", self.spatial_radius, 0, 1000),
            "scale_bands": bool(self.scale_bands),
            "random_state": check_integer(
                "random_state",
                self.random_state,
                0,
                2**32 - 1,
                alternative="a RandomState, or None",
            ),
        }
        if self.n_eigenvectors is not None:
            plain["n_eigenvectors"] = check_integer("n_eigenvectors", self.n_eigenvectors, 2)
        if self.density_bandwidth is not None:
            plain["density_bandwidth"] = check_number("density_bandwidth", self.density_bandwidth)
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def eigenvectors(self) -> int:
        """How many eigenvectors the diffusion map keeps."""
        clusters = self.n_clusters if isinstance(self.n_clusters, int) else 0
        return self.n_eigenvectors or max(10, clusters + 1)
