"""Parameters from a mapping or a YAML file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters.fields import parse
from cbf_safety_filter.parameters.schema import Parameters
from cbf_safety_filter.text_files import read_text

ParameterSource = Parameters | Mapping[str, Any] | str | os.PathLike[str] | None


def load_parameters(source: ParameterSource) -> Parameters:
    """Return checked parameters from a nested mapping or a YAML file's path."""
    if isinstance(source, Parameters):
        return source
    if isinstance(source, str | os.PathLike):
        source = yaml.safe_load(read_text(Path(source), 8 * 2**20, ParameterError))
    values = source or {}
    for entry in values.values():
        if isinstance(entry, Mapping) and "ros__parameters" in entry:
            return parse(Parameters, entry["ros__parameters"])
    return parse(Parameters, values)
