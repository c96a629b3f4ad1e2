"""Labelled spectra from outside a scene: a spectral library, or another scene's examples."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

MAX_SPECTRA, MAX_VALUES = 5000, 5_000_000
_SMALL = 1e-6  # of the largest singular value; less is rounding


def _encoded(values: np.ndarray) -> dict[str, Any]:
    packed = zlib.compress(values.astype("<f4").tobytes())
    return {"shape": list(values.shape), "float32": base64.b64encode(packed).decode()}


def _decoded(stored: Mapping[str, Any]) -> np.ndarray:
    packed = zlib.decompressobj().decompress(base64.b64decode(stored["float32"]), 4 * MAX_VALUES)
    return np.frombuffer(packed, "<f4").reshape(stored["shape"]).astype(float)


@dataclass(frozen=True, eq=False)
class SpectralLibrary:
    """Spectra in their own bands and units. The answer log keeps them under these field names."""

    labels: list[str]
    names: list[str]
    values: np.ndarray
    """(spectrum, band), with NaN for a missing value. Another scene's examples are (example, 3,
    band), as their descriptors are. With a `basis`, the last axis holds its coefficients."""
    wavelengths: np.ndarray | None = None
    widths: np.ndarray | None = None
    """In nm; the latter are full widths at half maximum."""
    quantity: str = ""
    """"reflectance" or "radiance" if the file says so, and "fraction" for reflectance up to 1."""
    scene: str = ""
    """For another scene's examples: what identifies that scene, and their weights and groups."""
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    basis: np.ndarray | None = None

    @cached_property
    def spectra(self) -> np.ndarray:
        return self.values if self.basis is None else self.values @ self.basis

    def factored(self) -> "SpectralLibrary":
        """The same in less room, for spectra of low rank that all lack the same bands."""
        table = self.values.reshape(-1, self.values.shape[-1])
        known = np.isfinite(table[0])
        _, sizes, axes = np.linalg.svd(table[:, known], full_matrices=False)
        axes = axes[sizes >= _SMALL * sizes[0]]
        basis = np.full((len(axes), known.size), np.nan)
        basis[:, known] = axes
        return replace(self, values=self.values[..., known] @ axes.T, basis=basis)

    def encode(self) -> dict[str, Any]:
        """As JSON. An array is little-endian float32 through zlib and Base64, with its shape."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return {k: _encoded(v) if isinstance(v, np.ndarray) else v for k, v in own.items()}

    @classmethod
    def decode(cls, stored: Mapping[str, Any]) -> "SpectralLibrary":
        own: dict[str, Any] = {field.name: stored[field.name] for field in fields(cls)}
        own |= {name: _decoded(part) for name, part in own.items() if isinstance(part, dict)}
        return cls(**own)
