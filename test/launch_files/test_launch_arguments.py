"""Which nodes safety_filter.launch.py asks for, and how it fails."""

import runpy
import shutil
from pathlib import Path

import pytest

pytest.importorskip("launch_ros", reason="launch comes only with a ROS installation")

from ament_index_python import packages
from launch_ros.actions import Node
from support.launching import require_packages
from support.ros import START_PATIENCE, Network

from cbf_safety_filter import SafetyFilterError
from cbf_safety_filter.resources import share_path
from launch import LaunchContext

require_packages()

ARM_FILE = str(share_path("config/arm.yaml"))


def executables(**arguments):
    context = LaunchContext()
    context.launch_configurations.update(arguments)
    module = runpy.run_path(str(share_path("launch/safety_filter.launch.py")))
    declared = module["generate_launch_description"]().entities
    actions = [each for action in declared for each in action.execute(context) or ()]
    return [each.node_executable for each in actions if isinstance(each, Node)]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, ["safety_filter", "watchdog"]),
        ({"watchdog": "False"}, ["safety_filter"]),
        ({"rviz": "true"}, ["safety_filter", "watchdog", "rviz2"]),
    ],
)
def test_the_watchdog_is_the_default_and_rviz_is_not(arguments, expected, monkeypatch):
    monkeypatch.setattr(packages, "get_packages_with_prefixes", lambda: {"rviz2": ""})
    assert executables(params_file=ARM_FILE, **arguments) == expected


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "params_file"),
        ({"params_file": "absent.yaml"}, "no file .*absent.yaml"),
        ({"params_file": ARM_FILE, "urdf": "absent.urdf"}, "no file .*absent.urdf"),
        ({"params_file": ARM_FILE, "watchdog": "ture"}, "ture"),
        ({"params_file": ARM_FILE, "rviz": "true"}, "rviz2"),
    ],
)
def test_a_bad_argument_is_refused_before_any_node_starts(arguments, cause, monkeypatch):
    monkeypatch.setattr(packages, "get_packages_with_prefixes", dict)
    with pytest.raises((RuntimeError, SafetyFilterError), match=cause):
        executables(**arguments)


def launch(network, *arguments):
    return network.run(
        ["ros2", "launch", "cbf_safety_filter", "safety_filter.launch.py", *arguments]
    )


def test_relative_files_are_found_in_the_working_folder_and_xacro_gets_its_arguments(tmp_path):
    shutil.copy(ARM_FILE, tmp_path)
    urdf = share_path("urdf/arm.urdf").read_text().replace('"link_6"', '"$(arg last)"')
    (tmp_path / "arm.urdf.xacro").write_text(urdf)
    with Network(tmp_path) as network:
        words = "params_file:=arm.yaml", "urdf:=arm.urdf.xacro", "xacro_args:=last:=wrist other:=1"
        process = launch(network, *words)
        network.probe.wait_until(
            lambda: "Ready: filtering" in process.output or not process.running, START_PATIENCE
        )
        assert process.running and str(tmp_path / "arm.urdf.xacro") in process.output


def test_a_refused_filter_fails_the_launch_and_leaves_no_process(tmp_path):
    (tmp_path / "bad.yaml").write_text(Path(ARM_FILE).read_text().replace("joint_6]", "joint_7]"))
    with Network(tmp_path) as network:
        process = launch(network, "params_file:=bad.yaml", f"urdf:={share_path('urdf/arm.urdf')}")
        assert process.wait(START_PATIENCE) == 1
        assert "joint_7" in process.output and "Traceback" not in process.output
        started = [
            line.rpartition("[")[2][:-1]
            for line in process.output.splitlines()
            if "started with pid" in line
        ]
        assert len(started) == 2 and not any(Path("/proc", pid).exists() for pid in started)
