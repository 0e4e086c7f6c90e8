"""The `cbf-safety-filter` command.

Each subcommand is the module `tools.<name>`, with `add_arguments(parser)` and `run(arguments)`.
Only the one that is asked for is imported, so `--help` is quick and a missing optional library
affects only the subcommand that needs it.
"""

import argparse
import importlib
import re
import sys
from collections.abc import Sequence

from cbf_safety_filter.errors import SafetyFilterError

_PROGRAM = "cbf-safety-filter"
_SUBCOMMANDS = {
    "demo": "Run the ROS 2 nodes on a simulated robot, with and without the filter.",
    "check": "Show what the filter makes of a URDF: joints, limits, shapes and warnings.",
    "identify": "Estimate the servo's delay, lag and gain from a rosbag2.",
    "report": "Turn a rosbag2 or a trace into one offline HTML page.",
    "paper": "Reproduce the paper's experiments.",
}
_ASSIGNMENT = re.compile(r"\w[\w.-]*:=")
_INTERRUPTED = 130  # what a shell reports for SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status. Bad set-up is one line on stderr."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        arguments = _parse(words)
        return int(arguments.run(arguments))
    except SafetyFilterError as error:
        message = str(error)
    except OSError as error:
        message = f"'{error.filename}': {error.strerror}." if error.filename else str(error)
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package in ("", "cbf_safety_filter"):
            raise
        message = _missing(package)
    except KeyboardInterrupt:
        return _INTERRUPTED
    print(f"{_PROGRAM}: error: {message}", file=sys.stderr)
    return 1


def _missing(package: str) -> str:
    if package in ("rclpy", "rcl_interfaces") or package.endswith(("_msgs", "_srvs")):
        return (
            f"This needs ROS 2, but '{package}' is not installed. Source a ROS installation, or "
            'install ROS from wheels: `pip install ".[ros]"` in a clone of this package.'
        )
    return (
        f"This needs the Python package '{package}', which is not installed. "
        "docs/install.md says where each package comes from."
    )


def _parse(words: list[str]) -> argparse.Namespace:
    """A xacro's `name:=value` may stand anywhere, which argparse has no way to say."""
    parser = _parser(words[0] if words else "")
    assignments = [word for word in words if _ASSIGNMENT.match(word)]
    arguments = parser.parse_args([word for word in words if word not in assignments])
    if assignments and "xacro_args" not in arguments:
        parser.error(f"unrecognized arguments: {' '.join(assignments)}")
    arguments.xacro_args = assignments
    return arguments


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=_PROGRAM, description="Set up, try and inspect the safety filter."
    )
    subparsers = parser.add_subparsers(title="subcommands", metavar="SUBCOMMAND", required=True)
    for name, summary in _SUBCOMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if name == chosen:
            module = importlib.import_module(f"cbf_safety_filter.tools.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser
