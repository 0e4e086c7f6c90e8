"""Keys that look like the filter's settings, but stand where the filter does not read them."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from cbf_safety_filter.parameters.fields import describe, keys
from cbf_safety_filter.parameters.schema import Parameters

_NOMINALS_OWN = ("link",)  # `cartesian_nominal` reads it, and a shared section is a fit place
# A file may have had keys like these for other nodes before the filter had them, and must load.
LATER_KEYS = ("xacro_args", "scene", "planning_scene", "tool_frame", "point_clouds")


def misplaced(values: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each such top-level key among dotted `values`, and a sentence on where it goes."""
    seen = {*keys(Parameters), *_NOMINALS_OWN}
    settings = [name.split(".") for name, _ in describe(Parameters)]
    for key, value in values.items():
        parts = key.split(".")
        if parts[0] not in seen and (advice := _advice(parts, value, settings)):
            seen.add(parts[0])
            yield parts[0], advice


def _advice(parts: list[str], value: Any, settings: list[list[str]]) -> str:
    if "joint_limits" in parts:
        return "Keep MoveIt's joint_limits.yaml as a file, and name it in 'limits.file'."
    if meant := get_close_matches(parts[0].lower(), LATER_KEYS, n=1, cutoff=0.8):
        return f"Did you mean '{meant[0]}'?"
    if parts[1:] == ["type"] and value != "mesh":
        return ""  # a plug-in's; a primitive's is refused before it gets here
    homes = [
        ".".join(setting[: -len(parts)])
        for setting in settings
        if len(setting) > len(parts) and setting[-len(parts) :] in (parts, ["<name>", *parts[1:]])
    ]
    places = " or ".join(f"'{home}'" for home in homes)
    return f"It belongs under {places}: check its indentation." if homes else ""
