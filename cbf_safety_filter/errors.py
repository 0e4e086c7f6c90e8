"""The exceptions raised for bad set-up. Bad run-time input gives a status instead."""

from collections.abc import Iterable
from difflib import get_close_matches


class SafetyFilterError(Exception):
    """The filter cannot be set up as asked; the message names the cause."""


class ParameterError(SafetyFilterError):
    """A parameter, or the file that holds it, is wrong."""


class ModelError(SafetyFilterError):
    """The URDF, the SRDF or a mesh cannot be used."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return the sentence that follows "unknown name": the near match, else all choices."""
    known = list(choices)
    matches = get_close_matches(name, known, n=1)
    if matches:
        return f"Did you mean '{matches[0]}'?"
    return f"Choose from: {', '.join(known)}." if known else "There are none to choose from."
