"""The files that tasks save: one for each index, or a pack of four that one task made."""

import re
from collections.abc import Iterator, Mapping

from dlss_dask.phases import Arrays
from dlss_dask.storage.failures import DamagedStoreError
from dlss_dask.storage.location import Location
from dlss_dask.store.group import decode_arrays, encode_arrays

PACK = 4
"""Stores hold packs by name, so this number stays."""


def _pack_of(index: int) -> range:
    return range(index - index % PACK, index - index % PACK + PACK)


def _name(index: int, packed: bool) -> str:
    pack = _pack_of(index)
    return f"{pack[0]}-{pack[-1]}.npz" if packed else f"{index}.npz"


def saved_indices(folder: Location) -> set[int]:
    found = (re.fullmatch(r"(\d+)(?:-(\d+))?\.npz", name) for name in folder.entries())
    return {n for at in found if at for n in range(int(at[1]), int(at[2] or at[1]) + 1)}


def encode_files(saved: Mapping[int, Arrays]) -> Iterator[tuple[str, bytes]]:
    """The names and contents of the files for one folder. Only a full pack is made."""
    for index, arrays in saved.items():
        if not saved.keys() >= set(pack := _pack_of(index)):
            yield _name(index, False), encode_arrays(arrays)
        elif index == pack[0]:
            joined = {f"{n}/{name}": values for n in pack for name, values in saved[n].items()}
            yield _name(index, True), encode_arrays(joined)


def load_file(folder: Location, index: int, likely_packed: bool) -> tuple[Arrays, bool]:
    """The arrays, and whether they were in a pack. A store may hold either form, or both."""
    for packed in (likely_packed, not likely_packed):
        if (content := (file := folder / _name(index, packed)).read_if_present()) is not None:
            return decode_arrays(content, file, f"{index}/" * packed), packed
    raise DamagedStoreError.at(folder / _name(index, likely_packed))
