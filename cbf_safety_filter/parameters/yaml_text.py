"""YAML as mappings, lists and strings.

Scalars stay text, because the schema knows each value's type and YAML 1.1 guesses badly: it makes
`1e-2` a string, `010` eight and a joint called `no` false. PyYAML's own constructor also lets the
last of two equal keys win, which would drop an obstacle without a word.
"""

import contextlib
import math
import re
from typing import Any, NoReturn

import yaml

from cbf_safety_filter.errors import ParameterError

_MAX_DEPTH = 32
_MAX_VALUES = 1_000_000
_NULLS = ("", "~", "null", "Null", "NULL")
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def parse_yaml(text: str) -> Any:
    """Return the one document in `text`; None if there is none."""
    try:
        # Text copied from a web page has no-break spaces, which YAML takes for letters.
        return _Builder(text.replace("\N{NO-BREAK SPACE}", " ")).document()
    except yaml.YAMLError as cause:
        words = " ".join(str(cause).replace('in "<unicode string>", ', "at ").split())
        hint = " Indent with spaces, not tabs." if re.search(r"^ *\t", text, re.MULTILINE) else ""
        raise ParameterError(f"Not valid YAML: {words}.{hint}") from None


class _Builder:
    """Builds values from the parser's events, counting them so that aliases cannot explode."""

    def __init__(self, text: str) -> None:
        self._events = yaml.parse(text, _LOADER)
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0

    def document(self) -> Any:
        result = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self._events), 0)
                if value is not None and result is not None:
                    _refuse(event, "a second YAML document starts here")
                result = result if value is None else value
        return result

    def _value(self, event: Any, depth: int) -> Any:
        if depth > _MAX_DEPTH or self._count > _MAX_VALUES:
            _refuse(event, f"beyond the limit of {_MAX_DEPTH} levels or {_MAX_VALUES} values")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                _refuse(event, f"the anchor '{event.anchor}' is not defined")
            value, size = self._anchors[event.anchor]
            self._count += size
            return value
        before = self._count
        self._count += 1
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
            if event.tag == "!degrees":  # xacro's tag, which UR's joint_limits.yaml uses
                with contextlib.suppress(ValueError):
                    value = str(math.radians(float(event.value)))
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                value.append(self._value(item, depth + 1))
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._count - before)
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._value(event, depth)
            if not isinstance(key, str):
                _refuse(event, "a key must be a name")
            if key in mapping:
                _refuse(event, f"duplicate key '{key}'")
            mapping[key] = self._value(next(self._events), depth)
        inherited = mapping.pop("<<", [])
        for base in inherited if isinstance(inherited, list) else [inherited]:
            if not isinstance(base, dict):
                _refuse(event, "'<<' must refer to keys and values")
            mapping = {**base, **mapping}
        return mapping


def _refuse(event: Any, reason: str) -> NoReturn:
    raise ParameterError(f"Line {event.start_mark.line + 1}: {reason}.")
