"""A schema of `parameters.fields` as the ROS parameters of a node."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from cbf_safety_filter.errors import ParameterError, SafetyFilterError
from cbf_safety_filter.nodes.common.arguments import split_arguments
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.fields import Schema, describe, flatten, keys, parse
from cbf_safety_filter.parameters.files import Selector, merge, read_values
from cbf_safety_filter.parameters.sections import (
    Section,
    for_filter,
    for_node,
    in_namespace,
)

_MAX_LISTED = 500  # declaring costs a message each, so a big scene is used but not listed


def declare(node: Node, schema: type[Schema], defaults: Mapping[str, Any] | None = None) -> Schema:
    """Return the node's checked parameters, and declare each with its description.

    `-p` overrides the files, a later file an earlier one, and all of them `defaults`, which has
    dotted names. Only `live` settings can be set later; see `on_change`.
    """
    choose = for_filter if schema is Parameters else for_node
    select = partial(choose, node=node.get_fully_qualified_name())
    warnings: list[str] | None = [] if schema is Parameters else None
    given = {**(defaults or {}), **_given(node, schema, select, warnings)}
    parsed: Any = _declare(node, schema, given)
    return replace(parsed, warnings=tuple(dict.fromkeys(warnings))) if warnings else parsed


def declare_as_filter(node: Node) -> Parameters:
    """Like `declare`, with the filter's section of each file underneath the node's own."""
    own = partial(for_node, node=node.get_fully_qualified_name())
    name = _given(node, Parameters, own).get("filter_node")
    if name and not str(name).startswith("/"):
        name = f"{node.get_namespace().rstrip('/')}/{name}"

    def select(sections: Sequence[Section]) -> list[Section]:
        mine = [section for section in own(sections) if not section.shared]
        others = [section for section in sections if section not in mine]
        if not others:
            return mine
        if name:
            return for_filter(others, name) + mine
        return for_filter(in_namespace(others, node.get_namespace()), None) + mine

    return _declare(node, Parameters, _given(node, Parameters, select))


def on_change(node: Node, apply: Callable[..., None]) -> None:
    """Call `apply(name=value, ...)` for each request to set parameters. It refuses by raising."""

    def handle(changes: Sequence[Parameter]) -> SetParametersResult:
        try:
            for change in changes:
                if change.value is None:
                    raise ParameterError(f"'{change.name}' cannot be unset.")
            apply(**{change.name: change.value for change in changes})
        except SafetyFilterError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(handle)


def _given(
    node: Node, schema: type, select: Selector, warnings: list[str] | None = None
) -> dict[str, Any]:
    own_keys = [*keys(schema), "use_sim_time"]
    given: dict[str, Any] = {}
    for path in split_arguments(sys.argv).parameter_files:
        given |= read_values(path, own_keys, select, warnings)
    # rclpy has no public way to list the overrides that nothing has declared.
    overrides = {name: entry.value for name, entry in node._parameter_overrides.items()}
    return given | merge([Section("/**", overrides)], own_keys, warnings)


def _declare(node: Node, schema: type[Schema], given: dict[str, Any]) -> Schema:
    if "use_sim_time" in given:
        simulated = parse(Parameters, {"use_sim_time": given["use_sim_time"]}).use_sim_time
        node.set_parameters([Parameter("use_sim_time", value=simulated)])
        if "use_sim_time" not in keys(schema):
            del given["use_sim_time"]
    parsed = parse(schema, given)
    settings = dict(describe(schema))
    present = {name: None for name in settings if "<name>" not in name} | flatten(parsed)
    for name, value in list(present.items())[:_MAX_LISTED]:
        parts = name.split(".")
        field = settings.get(name) or settings[".".join([parts[0], "<name>", *parts[2:]])]
        descriptor = ParameterDescriptor(
            description=field.metadata["description"],
            read_only=not field.metadata["live"],
            dynamic_typing=True,  # so that 1 is as good as 1.0
        )
        if node.has_parameter(name):
            node.set_descriptor(name, descriptor)
        else:
            node.declare_parameter(name, value, descriptor, ignore_override=True)
    return parsed
