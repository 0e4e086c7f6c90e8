"""Which parts of a ROS parameter file are meant for which node.

ROS ignores a misspelt key or node name. For a safety filter that means protecting nothing, so
whatever looks meant for the filter and would not reach it is refused here.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

from cbf_safety_filter.errors import ParameterError, suggest
from cbf_safety_filter.parameters.fields import dotted, keys
from cbf_safety_filter.parameters.misplaced import LATER_KEYS, misplaced
from cbf_safety_filter.parameters.schema import Parameters

FILTER_NODES = ("safety_filter", "cart_pole_filter")
_OTHER_NODES = (
    "watchdog",
    "sim_robot",
    "cartesian_nominal",
    "cart_pole_nominal",
    "trajectory_follower",
)
_MARKER = "ros__parameters"
_PROTECTIVE_KEYS = (
    *("obstacles", "attachments", "point_clouds"),
    *("margin", "alpha_e", "servo", "limits"),
)
_SHAPES = ("sphere", "box", "cylinder", "capsule", "mesh", "plane", "keep_in_box")
_ROS_KEYS = ("qos_overrides", "start_type_description_service")
_COMMON_ELSEWHERE = ("model", "node")  # one letter from `mode`


class Section(NamedTuple):
    """Values by dotted name, under a pattern of node names. A bare file's pattern is empty."""

    pattern: str
    values: dict[str, Any]

    @property
    def node_name(self) -> str:
        """The pattern without its namespace."""
        return self.pattern.rpartition("/")[2]

    @property
    def shared(self) -> bool:
        """Whether nodes of any name read it, so that it may hold other nodes' keys."""
        return self.node_name in ("*", "**")

    def matches(self, node: str) -> bool:
        """Whether the node with this full name reads it. `*` is one name, `**` any number."""
        wildcards = {"*": "/[^/]+", "**": "(/[^/]+)*"}
        parts = self.pattern.split("/")[1:] or ["**"]
        expression = "".join(wildcards.get(part, "/" + re.escape(part)) for part in parts)
        return re.fullmatch(expression, node) is not None


def split(document: Any) -> list[Section]:
    """Return the sections of a file's content, the most general first."""
    if not isinstance(document, Mapping):
        raise ParameterError(f"Parameters must be keys and values, not {document!r:.60}.")
    if not _has_marker(document):
        return [Section("", dotted(document))]
    sections = list(_walk(document, ""))
    patterns = [section.pattern for section in sections]
    for pattern in patterns:
        if patterns.count(pattern) > 1:
            raise ParameterError(f"The node name '{pattern}' is given twice.")
    return sorted(sections, key=lambda section: (not section.shared, "*" not in section.pattern))


def for_node(sections: Sequence[Section], node: str) -> list[Section]:
    """Return the sections that the node with this full name reads; refuse a misspelling of it."""
    name = node.rpartition("/")[2]
    matching = [section for section in sections if section.matches(node)]
    is_named = any(not section.shared for section in matching)
    for section in sections:
        other = section.node_name
        if section.matches(node) or not _resembles(other, [name]):
            continue
        # With a section of its own, `filter_a` may have `filter_b` beside it.
        if not is_named or (name in FILTER_NODES and name not in other):
            raise _unmatched(section, node)
    return matching


def for_filter(sections: Sequence[Section], node: str | None) -> list[Section]:
    """Return the sections of the filter with this full name, or of the file's only filter."""
    candidates = [section for section in sections if _describes_filter(section)]
    if node is None:
        node = _only_filter(candidates)
    matching = for_node(sections, node)
    if not matching:
        raise _unmatched((candidates or sections)[0], node)
    if candidates and not any(section.matches(node) for section in candidates):
        raise _unmatched(candidates[0], node)
    return matching


def in_namespace(sections: Sequence[Section], namespace: str) -> Sequence[Section]:
    """Leave out other namespaces' sections, if a filter is described for this one."""
    prefix = namespace.rstrip("/")
    near = [section for section in sections if section.matches(f"{prefix}/{section.node_name}")]
    return near if any(map(_describes_filter, near)) else sections


def own_values(section: Section, own: Collection[str]) -> dict[str, Any]:
    """Return the section's values. A shared one may hold keys outside `own`, which are dropped."""
    if not section.shared:
        return {key: value for key, value in section.values.items() if _head(key) not in _ROS_KEYS}
    foreign = {_head(key) for key in section.values}.difference(own)
    for head in sorted(foreign.difference(keys(Parameters), _COMMON_ELSEWHERE)):
        if _resembles(head, set(own).difference(LATER_KEYS)):
            raise ParameterError(f"Unknown parameter '{head}'. {suggest(head.lower(), own)}")
    for key, value in section.values.items():
        is_shape = key.endswith(".type") and str(value).lower() in _SHAPES
        if is_shape and "obstacles" in own and _head(key) in foreign:
            raise ParameterError(
                f"'{key.removesuffix('.type')}' is a shape outside 'obstacles' and 'attachments', "
                "so it would protect nothing."
            )
    return {key: value for key, value in section.values.items() if _head(key) in own}


def unread(section: Section) -> list[str]:
    """Return warnings on a shared section's keys that look meant for the filter and miss it.

    They may be another node's. In a section that is the filter's alone they are refused.
    """
    warnings = []
    for key, advice in misplaced(section.values):
        if not section.shared:
            raise ParameterError(f"Unknown parameter '{key}'. {advice}")
        warnings.append(f"The filter does not read '{key}' where it stands. {advice}")
    return warnings


def _head(key: str) -> str:
    return key.partition(".")[0]


def _resembles(word: str, choices: Collection[str]) -> bool:
    word = word.lower()
    transposed = any(sorted(word) == sorted(choice) for choice in choices)
    return transposed or bool(get_close_matches(word, choices, n=1, cutoff=0.8))


def _has_marker(values: Mapping[str, Any], depth: int = 8) -> bool:
    for key, value in values.items():
        if key == _MARKER:
            return True
        if str(key).lower().startswith("ros") and _resembles(key, [_MARKER]):
            raise ParameterError(f"Unknown key '{key}'. Did you mean '{_MARKER}'?")
        if depth and isinstance(value, Mapping) and _has_marker(value, depth - 1):
            return True
    return False


def _walk(values: Mapping[str, Any], pattern: str) -> Iterator[Section]:
    for key, value in values.items():
        if key == _MARKER and not pattern:
            raise ParameterError(f"'{_MARKER}' needs a node name above it, such as '/**'.")
        if key == _MARKER and isinstance(value, Mapping | None):
            yield Section(pattern, dotted(value or {}))
        elif isinstance(value, Mapping) and _has_marker(value):
            yield from _walk(value, f"{pattern}/{str(key).strip('/')}")
        else:
            raise ParameterError(f"'{key}' is outside '{_MARKER}'. Check its indentation.")


def _describes_filter(section: Section) -> bool:
    name = section.node_name
    if section.pattern in ("", "/**") or name in _OTHER_NODES:
        return False
    heads = {_head(key) for key in section.values}
    return _resembles(name, FILTER_NODES) or not heads.isdisjoint(_PROTECTIVE_KEYS)


def _only_filter(candidates: Sequence[Section]) -> str:
    """Return a full node name that every candidate matches."""
    for section in reversed(candidates):
        name = FILTER_NODES[0] if section.shared else section.node_name
        if _resembles(name, FILTER_NODES) and not any(known in name for known in FILTER_NODES):
            raise ParameterError(f"No node is called '{name}'. {suggest(name, FILTER_NODES)}")
        node = f"{section.pattern.rpartition('/')[0]}/{name}"
        if all(other.matches(node) for other in candidates):
            return node
    if candidates:
        patterns = ", ".join(section.pattern for section in candidates)
        raise ParameterError(
            f"Several filters are described ({patterns}). Name one: "
            "`load_parameters(path, node=...)`, or the watchdog's `filter_node`."
        )
    return f"/{FILTER_NODES[0]}"


def _unmatched(section: Section, node: str) -> ParameterError:
    return ParameterError(
        f"The node name '{section.pattern}' does not match '{node}', so its parameters would be "
        f"ignored. Did you mean '/**/{node.rpartition('/')[2]}'?"
    )
