"""Which nodes safety_filter.launch.py asks for. Nothing is started, so RViz needs no screen."""

import runpy

import pytest

pytest.importorskip("launch_ros", reason="launch comes only with a ROS installation")

from cbf_safety_filter.resources import share_path
from launch import LaunchContext


def executables(**arguments):
    context = LaunchContext()
    context.launch_configurations.update(arguments)
    module = runpy.run_path(str(share_path("launch/safety_filter.launch.py")))
    actions = module["generate_launch_description"]().entities
    return [node.node_executable for action in actions for node in action.execute(context) or ()]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, ["safety_filter", "watchdog"]),
        ({"watchdog": "False"}, ["safety_filter"]),
        ({"rviz": "true"}, ["safety_filter", "watchdog", "rviz2"]),
    ],
)
def test_the_watchdog_is_the_default_and_rviz_is_not(arguments, expected):
    assert executables(params_file="arm.yaml", **arguments) == expected


@pytest.mark.parametrize("arguments", [{}, {"params_file": "arm.yaml", "watchdog": "ture"}])
def test_no_parameters_or_a_misspelt_flag_is_refused(arguments):
    with pytest.raises(RuntimeError, match=r"params_file|ture"):
        executables(**arguments)
