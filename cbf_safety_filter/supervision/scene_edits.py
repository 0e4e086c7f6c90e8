"""Changes to a running filter's `attachments` and `obstacles`, written as in a parameter file."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from cbf_safety_filter.errors import ParameterError, SafetyFilterError, suggest
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.parameters.fields import flatten
from cbf_safety_filter.parameters.yaml_text import parse_yaml
from cbf_safety_filter.supervision.faults import Fault, NodeStatus

MAX_CHARACTERS = 2048  # so that one is read between two commands
MAX_WAITING = 1000

_GROUPS = ("attachments", "obstacles", "point_clouds")
_UNREADABLE = ""


class SceneEdits:
    """An entry with a `type` is added or replaced, and null is deleted.

    One without amends any keys of an attachment, or the `allowed_links` of an obstacle or a cloud.
    """

    def __init__(self, safety: SafetyFilter) -> None:
        self._safety = safety
        self._texts: deque[str | None] = deque()
        self._entries: deque[tuple[str, dict[str, Any]]] = deque()
        self._refused: dict[str, str] = {}

    def read(self, text: str) -> None:
        """Take a message. `work` carries it out."""
        if len(self._texts) < MAX_WAITING:
            self._texts.append(text[: MAX_CHARACTERS + 1])
        else:
            self._texts[-1] = None

    def work(self, has_time: bool = True) -> bool:
        """Take one small step, and tell whether it did.

        Attaching takes milliseconds, so it waits until the caller `has_time`.
        """
        name = _UNREADABLE
        try:
            if self._entries:
                if not has_time and "attachments" in self._entries[0][1]:
                    return False
                name, by_group = self._entries.popleft()
                self._change(name, by_group)
            elif self._texts:
                self._entries += _entries(self._texts.popleft()).items()
            else:
                return False
        except SafetyFilterError as cause:
            self._refused[name] = f"Cannot use a message on `scene_changes`. {cause}"
        else:
            self._refused.pop(name, None)
        return True

    def fault(self) -> Fault | None:
        """Return what was refused. That stands until its name is set or deleted."""
        if self._refused:
            return Fault(NodeStatus.OBSTACLE_UNPLACEABLE, next(iter(self._refused.values())))
        return None

    def _change(self, name: str, by_group: dict[str, Any]) -> None:
        """A part that is picked up or put down is one kind or the other at every step."""
        safety = self._safety
        for group, values in sorted(by_group.items(), key=lambda entry: entry[1] is not None):
            if group == "point_clouds" and list(values or ()) != ["allowed_links"]:
                raise ParameterError(f"Of 'point_clouds.{name}', only 'allowed_links' can change.")
            if values is None:
                (safety.detach if group == "attachments" else safety.remove_obstacle)(name)
            elif group == "attachments":
                present = {} if "type" in values else flatten(safety.attachments.get(name, {}))
                safety.attach(name, {**present, **values})
            elif list(values) == ["allowed_links"]:
                safety.allow_links(name, values["allowed_links"] or ())
            elif "file" in values:
                raise ParameterError(f"'{name}' is a mesh, which takes too long to read here.")
            else:
                safety.set_obstacle(name, values)


def _entries(text: str | None) -> dict[str, dict[str, Any]]:
    """Return the values by name and then by group."""
    if text is None:
        raise ParameterError(f"Some were lost, as more than {MAX_WAITING} were waiting.")
    if len(text) > MAX_CHARACTERS:
        raise ParameterError(f"It is longer than the limit of {MAX_CHARACTERS} characters.")
    document = parse_yaml(text)
    if not isinstance(document, Mapping):
        raise ParameterError(f"It must hold 'attachments' or 'obstacles', not {text!r:.60}.")
    entries: dict[str, dict[str, Any]] = {}
    for group, named in document.items():
        if group not in _GROUPS:
            raise ParameterError(f"Unknown key '{group}'. {suggest(group, _GROUPS)}")
        if not isinstance(named, Mapping):
            raise ParameterError(f"'{group}' must hold names.")
        for name, values in named.items():
            if not (name and isinstance(values, Mapping | None)):
                raise ParameterError(f"'{group}.{name}' must hold keys and values, or null.")
            entries.setdefault(name, {})[group] = values
    return entries
