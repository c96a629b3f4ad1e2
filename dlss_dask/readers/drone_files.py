"""The names that drone cameras and photogrammetry programs give their files and folders."""

import re
from collections.abc import Sequence

from dlss_dask.storage.location import Location

_CAPTURES = (
    r"(img \d{4}) \d\d?",  # MicaSense
    r"(img \d{6} \d{6} \d{4}) (?:gre|red|reg|nir)",  # Parrot Sequoia
    r"(dji \d{3})[1-5]",  # DJI Phantom 4 Multispectral
    r"(dji (?:\d{14} )?\d{4}) ms (?:g|r|re|nir)",  # DJI Mavic 3 Multispectral
)
"""The names of band files, as `_words` gives them. The group names the capture."""
_RESULTS = (
    r"[^/]*/4 index|4 index/reflectance",  # Pix4Dmapper
    r"[^/]*/3 dsm ortho|3 dsm ortho/2 mosaic",
    r"[^/]*/odm orthophoto",  # OpenDroneMap
)
"""The folder with the scene, after its parent, among a project's others. The best come first."""
_TERRA_FOLDER, _TERRA_PICTURE = "map", "result.tif"
_COPY = re.compile(r"(odm orthophoto) (?:original|render|cut|feathered)\b")
_COLOUR = re.compile(
    r"(.*)(?<![a-z])(?:coastal|blue|green|gre|yellow|red ?edge|red|reg|re|nir|swir|[bgr])"
    r"(?![a-z])(.*)"
)


def _words(name: str) -> str:
    """A name without its case and its choice of separators."""
    return re.sub(r"[ _.-]+", " ", name.lower())


def several_captures(names: Sequence[str]) -> dict[str, list[str]]:
    """The band files of each capture, if there is more than one capture."""
    captures: dict[str, list[str]] = {}
    for name in names:
        for pattern in _CAPTURES:
            if named := re.fullmatch(f"{pattern} tiff?", _words(name)):
                captures.setdefault(named[1], []).append(name)
    if len(captures) < 2 or all(len(files) == 1 for files in captures.values()):
        return {}
    return {files[0][: len(stem)]: files for stem, files in captures.items()}


def result_folders(project: Location, folders: Sequence[str]) -> list[str]:
    """Those of a project's folders that may hold its orthomosaic, with the best first."""
    paths = {name: _words(f"{project.name}/{name}") for name in folders}
    found = [name for pattern in _RESULTS for name in folders if re.fullmatch(pattern, paths[name])]
    maps = (name for name in folders if name.lower() == _TERRA_FOLDER)
    return found + [n for n in maps if _TERRA_PICTURE in map(str.lower, (project / n).entries())]


def without_copies(names: Sequence[str]) -> list[str]:
    """Without the earlier stages of an orthophoto that is there itself."""
    words = {name: _words(name) for name in names}
    present = set(words.values())
    finals = {name: _COPY.sub(r"\1", own) for name, own in words.items()}
    return [name for name in names if finals[name] == words[name] or finals[name] not in present]


def colour_files(names: Sequence[str]) -> list[str]:
    """The one set of files that differ only by a colour; else none."""
    sets: dict[tuple[str, ...], list[str]] = {}
    for name in names:
        if named := _COLOUR.fullmatch(_words(name)):
            sets.setdefault(named.groups(), []).append(name)
    found = [own for own in sets.values() if len(own) > 1]
    return found[0] if len(found) == 1 else []
