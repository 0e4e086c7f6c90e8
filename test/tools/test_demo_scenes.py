"""The demos' scenes and verdicts, on runs that are simulated without ROS."""

import numpy as np
import pytest
from support.demo_arm import ARM, BALL

from cbf_safety_filter import SafetyFilter, SafetyFilterError
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.parameters.companions import CartesianNominalParameters, SimRobotParameters
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plant_choice import make_plant
from cbf_safety_filter.tools.cli import main
from cbf_safety_filter.tools.demo.arm import ArmScene, line_tracker
from cbf_safety_filter.tools.demo.staging import stage
from testbed.robots import PANDA


def play(scene, filtered, duration=7.0):
    robot = SimRobotParameters(**scene.settings["sim_robot"])
    path = CartesianNominalParameters(**scene.settings["cartesian_nominal"])
    tracker = line_tracker(scene.robot, np.array(robot.initial_position), path)
    safety = SafetyFilter.from_urdf(scene.parameters.urdf, scene.parameters)
    plant = make_plant(scene.robot, robot, scene.parameters)
    run = simulate(
        safety, plant, lambda q, _, t: tracker.command(q, t), duration, filtered=filtered
    )
    return run.trace


def stage_demo_arm(**parameters):
    return stage(load_parameters(ARM | parameters))


def assert_shows_the_filter_at_work(scene, obstacle):
    unfiltered, filtered = (scene.judge(play(scene, on)) for on in (False, True))
    assert not unfiltered.passed and f"/ {obstacle})" in unfiltered.summary
    assert filtered.passed and "goal reached" in filtered.summary


def test_a_hand_and_not_a_finger_is_sent_through_an_added_ball():
    scene = stage(load_parameters({"urdf": PANDA.urdf, "package_dirs": PANDA.package_dirs}))
    assert scene.settings["cartesian_nominal"]["link"] == PANDA.tip
    assert_shows_the_filter_at_work(scene, "demo_ball")


def test_the_users_own_obstacle_is_used_and_their_ros_settings_are_not():
    scene = stage_demo_arm(
        obstacles={"vase": BALL | {"velocity": [0.0, 0.0, 1.0]}},
        rate=1000,
        use_sim_time=True,
        nominal_type="JointJog",
        obstacle_feed={"required": True},
    )
    parameters = scene.parameters
    assert list(parameters.obstacles) == ["vase"] and parameters.rate == 100.0
    assert parameters.nominal_type == "Float64MultiArray"
    assert not parameters.use_sim_time and not parameters.obstacle_feed.required
    assert_shows_the_filter_at_work(scene, "vase")


def test_an_arm_with_no_room_is_refused():
    with pytest.raises(SafetyFilterError, match="no free start and goal for 'tool0'"):
        stage_demo_arm(obstacles={"fog": BALL | {"radius": 5.0}})


def test_the_shipped_arm_must_reach_its_goal():
    scene = ArmScene.shipped()
    verdict = scene.judge(play(scene, filtered=True, duration=1.0))
    assert not verdict.passed and "no contact" in verdict.summary


def test_contact_in_the_filtered_run_is_a_failure(tmp_path, monkeypatch, capsys):
    pytest.importorskip("plotly")
    recording = pytest.importorskip("cbf_safety_filter.tools.demo.recording")
    monkeypatch.setattr(recording, "record", lambda scene, *_: play(scene, False, 4.0))
    assert main(["demo", "--output", str(tmp_path)]) == 1
    assert "With the filter:    CONTACT" in capsys.readouterr().out
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--params", "arm.yaml"], "add --urdf"), (["--urdf", "missing.urdf"], "missing.urdf")],
)
def test_bad_options_are_one_line(options, cause, capsys):
    pytest.importorskip("rclpy")
    pytest.importorskip("plotly")
    assert main(["demo", *options]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
