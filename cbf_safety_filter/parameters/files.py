"""Parameters from a mapping or a YAML file."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters.fields import keys, parse
from cbf_safety_filter.parameters.schema import Parameters
from cbf_safety_filter.parameters.sections import Section, for_filter, own_values, split, unread
from cbf_safety_filter.parameters.yaml_text import parse_yaml
from cbf_safety_filter.text_files import read_text

MAX_FILE_BYTES = 32 * 2**20  # launch passes a whole URDF this way
_PATH_KEYS = ("urdf", "srdf", "package_dirs", "scene")

ParameterSource = Parameters | Mapping[str, Any] | str | os.PathLike[str] | None
Selector = Callable[[Sequence[Section]], Sequence[Section]]


def load_parameters(source: ParameterSource, node: str | None = None) -> Parameters:
    """Return checked parameters from a mapping or a YAML file's path, bare or in ROS's form.

    `node` is the filter's full name, needed only if the source describes several filters.
    """
    if isinstance(source, Parameters):
        return source
    full_name = None if node is None else "/" + node.strip("/")

    def select(sections: Sequence[Section]) -> Sequence[Section]:
        return for_filter(sections, full_name)

    warnings: list[str] = []
    if isinstance(source, str | os.PathLike):
        values = read_values(Path(source), keys(Parameters), select, warnings)
    else:
        values = merge(select(split({} if source is None else source)), keys(Parameters), warnings)
    return dataclasses.replace(parse(Parameters, values), warnings=tuple(warnings))


def read_values(
    path: Path, own_keys: Sequence[str], select: Selector, warnings: list[str] | None = None
) -> dict[str, Any]:
    """Return the unchecked values, by dotted name, of the sections that `select` picks."""
    path = path.expanduser()
    text = read_text(path, MAX_FILE_BYTES, ParameterError)
    try:
        document = parse_yaml(text)
        if document is None:
            raise ParameterError("The file holds no parameters.")
        values = merge(select(split(document)), own_keys, warnings)
    except ParameterError as cause:
        raise ParameterError(f"{path}: {cause}") from None
    for key in values:
        if key in _PATH_KEYS or key.endswith(".file"):
            values[key] = _beside(path.absolute().parent, values[key])
    return values


def merge(
    sections: Sequence[Section], own_keys: Sequence[str], warnings: list[str] | None = None
) -> dict[str, Any]:
    """Return the sections' values, the last winning. The filter also asks for `warnings`."""
    values = {key: value for each in sections for key, value in own_values(each, own_keys).items()}
    if warnings is not None:
        warnings += [warning for each in sections for warning in unread(each)]
    return values


def _beside(folder: Path, value: Any) -> Any:
    """Resolve relative paths from `folder`, unless they exist only from the working directory."""
    if isinstance(value, list):
        return [_beside(folder, item) for item in value]
    if not isinstance(value, str) or not value.strip() or "://" in value or "<" in value:
        return value
    path = os.path.expanduser(value.strip())
    beside = os.path.join(folder, path)
    return os.path.abspath(path) if os.path.exists(path) and not os.path.exists(beside) else beside
