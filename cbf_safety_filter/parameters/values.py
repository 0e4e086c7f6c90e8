"""Converters from what people write to checked values. Each raises ValueError with the rule."""

import math
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from cbf_safety_filter.errors import suggest

Converter = Callable[[Any], Any]
_LARGEST = 1e9


def number(value: Any) -> float:
    """A finite number. Text counts, because files give every value as text."""
    if isinstance(value, bool | np.bool_):
        raise ValueError("must be a number")
    try:
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("must be a number") from None
    if not math.isfinite(result) or abs(result) > _LARGEST:
        raise ValueError(f"must be finite and no larger than {_LARGEST:g}")
    return result


def positive(value: Any) -> float:
    """A number above zero."""
    result = number(value)
    if result <= 0:
        raise ValueError("must be positive")
    return result


def between(low: float, high: float = _LARGEST) -> Converter:
    """A number in the closed interval."""

    def convert(value: Any) -> float:
        result = number(value)
        if result < low:
            raise ValueError(f"must be at least {low:g}")
        if result > high:
            raise ValueError(f"must be at most {high:g}")
        return result

    return convert


non_negative = between(0.0)


def count(low: int, high: int) -> Converter:
    """A whole number in the closed interval."""

    def convert(value: Any) -> int:
        result = between(low, high)(value)
        if result != int(result):
            raise ValueError("must be a whole number")
        return int(result)

    return convert


def flag(value: Any) -> bool:
    """True or false, also as text."""
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError("must be true or false")
    return word in ("true", "yes", "on")


def text(value: Any) -> str:
    """A string or a path."""
    if not isinstance(value, str | os.PathLike):
        raise ValueError("must be text (put it in quotes)")
    return str(value).strip()


def choice(*options: str) -> Converter:
    """One of the options, in any letter case."""
    spellings = {option.lower(): option for option in options}

    def convert(value: Any) -> str:
        word = text(value).lower()
        if word not in spellings:
            raise ValueError(f"is not known. {suggest(word, options)}")
        return spellings[word]

    return convert


def several(item: Converter) -> Converter:
    """A list, or a single value that stands for a list of one."""

    def convert(value: Any) -> tuple[Any, ...]:
        is_list = isinstance(value, list | tuple) or (hasattr(value, "tolist") and np.ndim(value))
        return tuple(map(item, value)) if is_list else (item(value),)

    return convert


def triple(item: Converter = number) -> Converter:
    """Exactly three values."""

    def convert(value: Any) -> tuple[Any, ...]:
        result: tuple[Any, ...] = several(item)(value)
        if len(result) != 3:
            raise ValueError("must be a list of three numbers")
        return result

    return convert


def assignments(value: Any) -> tuple[str, ...]:
    """A list of `name:=value`, or one text that holds several."""
    texts = several(text)(value)
    result = tuple(each for one in texts for each in re.split(r"\s+(?=[\w.-]+:=)", one) if each)
    if not all(re.match(r"\w[\w.-]*:=", each) for each in result):
        raise ValueError("must be a list of name:=value")
    return result


def names(value: Any) -> tuple[str, ...]:
    """A list of distinct names."""
    result: tuple[str, ...] = several(text)(value)
    repeated = [name for index, name in enumerate(result) if name in result[:index]]
    if repeated:
        raise ValueError(f"lists '{repeated[0]}' twice")
    return result
