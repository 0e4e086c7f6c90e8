"""The command line itself, in a fresh interpreter from which packages can be hidden."""

import subprocess
import sys

import pytest
from support.traces import SAMPLE

HIDING = """
import sys
from cbf_safety_filter.tools.cli import main
sys.modules.update(dict.fromkeys(sys.argv[1].split(",")))
sys.exit(main(sys.argv[2:]))
"""


def run_without(packages, *words):
    command = [sys.executable, "-c", HIDING, packages, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True)


def test_help_lists_every_subcommand_and_loads_none():
    done = run_without("pinocchio,rclpy,plotly,rosbags", "--help")
    assert done.returncode == 0
    assert {"demo", "check", "identify", "report", "paper"} <= set(done.stdout.split())


@pytest.mark.parametrize(
    ("package", "words", "advice"),
    [
        ("rclpy", ["demo"], 'pip install ".[ros]"'),
        ("daqp", ["check", "arm.urdf"], "ros-deps"),
        ("numba", ["demo"], "ros-deps"),
        ("rosbags", ["identify", "bag"], "'rosbags'"),
        ("plotly", ["report", "trace"], "'plotly'"),
    ],
)
def test_a_missing_package_is_one_line(package, words, advice):
    done = run_without(package, *words)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert advice in line


def test_the_report_of_a_trace_needs_no_ros_bag_reader_or_compiler(tmp_path):
    pytest.importorskip("plotly")
    done = run_without("rclpy,rosbags,numba", "report", SAMPLE, "-o", tmp_path / "page.html")
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "page.html").is_file()
