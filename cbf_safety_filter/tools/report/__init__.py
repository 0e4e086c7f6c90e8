"""`cbf-safety-filter report`: a run as one HTML page that needs no network."""

import argparse
import dataclasses
from pathlib import Path

from cbf_safety_filter.model.description import Description
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.fields import flatten
from cbf_safety_filter.scenes.files import with_scene
from cbf_safety_filter.sim.trace import Trace, TraceError
from cbf_safety_filter.tools.bag_options import add_bag_options, chosen_parameters
from cbf_safety_filter.tools.report.page import write_report

__all__ = ["add_arguments", "run", "write_report"]

_BAG_SUFFIXES = (".mcap", ".db3", ".yaml")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    parser.add_argument("source", type=Path, metavar="BAG_OR_TRACE", help="a rosbag2, or a trace")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("report.html"),
        metavar="FILE",
        help="default: report.html",
    )
    add_bag_options(parser)
    parser.add_argument(
        "--nominal-topic", metavar="TOPIC", help="default: .../cmd_vel_joint or .../cmd_force"
    )
    parser.add_argument("--status-topic", metavar="TOPIC", help="default: .../status")
    parser.add_argument("--obstacle-topic", metavar="TOPIC", help="default: .../obstacles")


def run(arguments: argparse.Namespace) -> int:
    """Write the page, and print where it is and what it lacks."""
    source, output = arguments.source, arguments.output
    if output.exists() and source.exists() and output.samefile(source):
        raise TraceError(f"The report would overwrite '{source}'. Choose another --output.")
    if source.is_dir() or source.suffix in _BAG_SUFFIXES:
        from cbf_safety_filter.tools.report.recording import read_recording  # needs rosbags

        trace, notes = read_recording(arguments)
    else:
        trace, notes = _with_options(Trace.load(source), arguments), []
    for note in write_report(trace, output, source.resolve().name, notes):
        print(f"Note: {note}")
    print(f"Wrote {output}")
    return 0


def _with_options(trace: Trace, arguments: argparse.Namespace) -> Trace:
    """Return the trace with what `--params`, `--urdf` and `--package-dir` replace."""
    chosen = chosen_parameters(arguments, Parameters())
    if chosen.scene:
        chosen = with_scene(chosen, Description.load(trace.urdf, chosen.package_dirs))
    values = flatten(chosen if arguments.params else trace.parameters)
    values["package_dirs"] = [*chosen.package_dirs, *values.get("package_dirs", ())]
    urdf = trace.urdf
    if chosen.urdf:
        description = Description.load(chosen.urdf, values["package_dirs"], chosen.xacro_args)
        urdf, values["package_dirs"] = description.xml, description.packages.search_path
    return dataclasses.replace(trace, urdf=urdf, parameters=values)
