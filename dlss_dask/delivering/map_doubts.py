"""What a user should know before handing a map on."""

from dlss_dask.delivering.class_areas import class_areas
from dlss_dask.delivering.placed_maps import MapLayout


def doubts(layout: MapLayout, name: str) -> list[str]:
    """The warnings that teaching left, and whether the map has come down to one class."""
    result = layout.result
    warning = result.attrs.get("taught_warning") if name == "taught_labels" else None
    found = [*result.attrs.get("answer_notes", ())] if name == "taught_labels" else []
    found += [warning] if warning else []
    stored = [one.name for one in result.classes(name) if one.pixels != 0]
    if len(stored) == 1 and "only one class" not in (warning or ""):
        fix = "Teach a second class" if name == "taught_labels" else "Ask for more with --classes"
        found.append(f"{name} has only one class, {stored[0]!r}. {fix}.")
    elif len(stored) > 1 and name in layout.merged:
        left = [one.name for one in class_areas(layout, name) if one.pixels]
        if len(left) == 1:
            found.append(f"--min-pixels leaves only one class, {left[0]!r}. Use a smaller number.")
        elif lost := [repr(one) for one in stored if one not in left]:
            found.append(f"--min-pixels leaves nothing of {', '.join(lost)}.")
    return found
