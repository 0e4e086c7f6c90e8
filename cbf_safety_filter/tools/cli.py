"""The `cbf-safety-filter` command.

Each subcommand is the module `tools.<name>`, with `add_arguments(parser)` and `run(arguments)`.
Only the one that is asked for is imported, so `--help` is quick and a missing optional library
affects only the subcommand that needs it.
"""

import argparse
import importlib
import logging
import re
import sys
from collections.abc import Sequence

from cbf_safety_filter import dependencies
from cbf_safety_filter.errors import SafetyFilterError

_PROGRAM = "cbf-safety-filter"
_SUBCOMMANDS = {
    "demo": "Run the ROS 2 nodes on a simulated robot, with and without the filter.",
    "check": "Show what the filter makes of a URDF: joints, limits, shapes and warnings.",
    "identify": "Estimate the servo's delay, lag and gain from a rosbag2.",
    "report": "Turn a rosbag2 or a trace into one offline HTML page.",
    "paper": "Reproduce the paper's experiments.",
    "compile": "Compile the filter's kernels now, so that no node has to.",
}
_RUN_THE_FILTER = ("demo", "check", "paper", "compile")
_ASSIGNMENT = re.compile(r"\w[\w.-]*:=")
_INTERRUPTED = 130  # what a shell reports for SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status. Bad set-up is one line on stderr."""
    words = list(sys.argv[1:] if argv is None else argv)
    _show_progress()
    try:
        if words and words[0] in _RUN_THE_FILTER:
            dependencies.require()
        arguments = _parse(words)
        return int(arguments.run(arguments))
    except SafetyFilterError as error:
        message = str(error)
    except OSError as error:
        message = f"'{error.filename}': {error.strerror}." if error.filename else str(error)
    except ModuleNotFoundError as error:
        message = dependencies.explain(error)
    except KeyboardInterrupt:
        return _INTERRUPTED
    print(f"{_PROGRAM}: error: {message}", file=sys.stderr)
    return 1


def _show_progress() -> None:
    """Print the library's notes on slow work. Its warnings are printed as they are without this."""
    logger = logging.getLogger("cbf_safety_filter")
    if not logger.hasHandlers():
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.INFO)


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
