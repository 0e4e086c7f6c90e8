"""Take the parameter files out of a ROS command line.

The nodes read those files themselves. ROS's parser refuses forms that people write, such as
`[0, 0.5]`, and says nothing about a duplicate key or a node name that matches no node.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cbf_safety_filter.errors import ParameterError


class Arguments(NamedTuple):
    """A command line in two parts."""

    for_ros: list[str]
    parameter_files: list[Path]


def split_arguments(argv: Sequence[str]) -> Arguments:
    """Separate each `--params-file FILE` from the rest."""
    arguments = Arguments([], [])
    words = iter(argv)
    for word in words:
        if word != "--params-file":
            if word in ("-p", "--param") and "--ros-args" not in arguments.for_ros:
                raise ParameterError(f"'{word}' would be ignored: put '--ros-args' before it.")
            arguments.for_ros.append(word)
        elif path := next(words, None):
            arguments.parameter_files.append(Path(path))
        else:
            raise ParameterError("'--params-file' needs a file.")
    return arguments
