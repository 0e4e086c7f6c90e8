"""How a schema is declared, and how a nested mapping becomes an instance of one."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError, suggest
from cbf_safety_filter.parameters.values import Converter

Schema = TypeVar("Schema")


def setting(default: Any, convert: Converter, description: str, *, live: bool = False) -> Any:
    """Declare one value. A `live` one may change while the filter runs."""
    metadata = {"convert": convert, "description": description, "live": live}
    return dataclasses.field(default=default, metadata=metadata)


def section(schema: type) -> Any:
    """Declare a group of settings under one key."""
    return dataclasses.field(default_factory=schema, metadata={"section": schema})


def named(schema: type, limit: int) -> Any:
    """Declare up to `limit` groups of settings, under names that the user chooses."""
    return dataclasses.field(default_factory=dict, metadata={"named": schema, "limit": limit})


def parse(schema: type[Schema], values: Any, path: str = "") -> Schema:
    """Check `values` against `schema`. Keys may be nested or dotted; `path` is for messages.

    A schema's `__post_init__` checks how its values go together by raising ValueError.
    """
    declared = {field.name: field for field in _fields(schema)}
    arguments = {}
    for key, value in _nest(values, path).items():
        name = f"{path}.{key}" if path else key
        if key not in declared:
            raise ParameterError(f"Unknown parameter '{name}'. {suggest(key, declared)}")
        if value is not None or declared[key].default is not None:
            arguments[key] = _parse_field(declared[key].metadata, value, name)
    try:
        return schema(**arguments)
    except ValueError as cause:
        raise ParameterError(f"'{path}' {cause}." if path else f"{cause}.") from None


def describe(schema: type, prefix: str = "") -> Iterator[tuple[str, "dataclasses.Field[Any]"]]:
    """Yield the dotted name and the field of every setting; `<name>` stands for a chosen name."""
    for field in _fields(schema):
        if "section" in field.metadata:
            yield from describe(field.metadata["section"], f"{prefix}{field.name}.")
        elif "named" in field.metadata:
            yield from describe(field.metadata["named"], f"{prefix}{field.name}.<name>.")
        else:
            yield prefix + field.name, field


def flatten(parsed: Any, prefix: str = "") -> dict[str, Any]:
    """Return every value that is set, by dotted name. `parse` turns the result back."""
    flat = {}
    if not isinstance(parsed, Mapping):
        parsed = {key: getattr(parsed, key) for key in keys(type(parsed))}
    for key, value in parsed.items():
        if isinstance(value, Mapping) or dataclasses.is_dataclass(value):
            flat.update(flatten(value, f"{prefix}{key}."))
        elif value is not None and not (isinstance(value, tuple) and not value):
            flat[f"{prefix}{key}"] = value
    return flat


def keys(schema: type) -> list[str]:
    """Return the top-level keys of a schema."""
    return [field.name for field in _fields(schema)]


def dotted(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return unchecked values by dotted name, so that one source can override another."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        name = prefix + str(key).strip()
        is_group = isinstance(value, Mapping) and value
        for leaf, entry in (dotted(value, name + ".") if is_group else {name: value}).items():
            if leaf in flat:
                raise ParameterError(f"'{leaf}' is given twice.")
            flat[leaf] = entry
    return flat


def per_joint(key: str, values: Sequence[float], names: Sequence[str]) -> Array:
    """Return a parameter that is one number, or one a joint, as one a joint."""
    if len(values) not in (1, len(names)):
        raise ParameterError(
            f"'{key}' has {len(values)} numbers. Give one, or one for each of: {', '.join(names)}."
        )
    return np.full(len(names), values, dtype=float)


def _fields(schema: type) -> "list[dataclasses.Field[Any]]":
    """Leave out the fields that are no settings."""
    return [field for field in dataclasses.fields(schema) if field.metadata]


def _parse_field(declaration: Mapping[str, Any], value: Any, name: str) -> Any:
    if "section" in declaration:
        return parse(declaration["section"], value, name)
    if "named" in declaration:
        groups = _nest(value, name)
        if len(groups) > declaration["limit"]:
            raise ParameterError(
                f"'{name}' has {len(groups)} entries; the limit is {declaration['limit']}."
            )
        return {
            key: parse(declaration["named"], group, f"{name}.{key}")
            for key, group in groups.items()
        }
    try:
        return declaration["convert"](value)
    except ValueError as cause:
        shown = f"{value!r:.80}"
        end = "" if str(cause).endswith((".", "?")) else "."
        raise ParameterError(f"'{name}' ({shown}) {cause}{end}") from None


def _nest(values: Any, path: str) -> dict[str, Any]:
    """Group the keys of one level, so that `a.b: 1` means the same as `a: {b: 1}`."""
    if not isinstance(values, Mapping):
        raise ParameterError(f"'{path}' must hold keys and values, not {values!r:.80}.")
    nested: dict[str, Any] = {}
    groups: dict[str, dict[str, Any]] = {}
    for key, value in dotted(values, f"{path}." if path else "").items():
        head, dot, rest = key[len(path) + bool(path) :].partition(".")
        if dot:
            groups.setdefault(head, {})[rest] = value
        else:
            nested[head] = value
    for head in groups.keys() & nested.keys():
        if not isinstance(nested[head], Mapping):
            name = f"{path}.{head}" if path else head
            raise ParameterError(f"'{name}' is given twice: as a value and as a group.")
    return nested | groups
