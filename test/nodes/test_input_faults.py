"""Faults that the filter survives, over DDS, with a plant at which the last command persists."""

import math

import pytest

pytest.importorskip("rclpy")

from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger
from support.demo_arm import JOINTS
from support.ros import Network, assert_no_jump, drive, finding, start_arm, wait_for_rest

from cbf_safety_filter.nodes.common.topics import INPUT_QOS


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("faults")) as network:
        yield network


@pytest.fixture(scope="module")
def shared_cell(network):
    return start_arm(network, executable="support.failing_filter", state_qos=INPUT_QOS)[0]


@pytest.fixture
def cell(shared_cell):
    """The arm, moving."""
    shared_cell.send_state = shared_cell.states.publish
    drive(shared_cell)
    del shared_cell.commands[:-1]
    return shared_cell


def assert_stops_and_resumes(cell, status, cause, repair=lambda: None):
    while cause not in cell.wait_for_status(status)["detail"]:
        pass
    wait_for_rest(cell)
    assert_no_jump(cell.commands)
    del cell.commands[:-1]
    cell.send_state = cell.states.publish
    repair()
    drive(cell)
    assert_no_jump(cell.commands)


def change_states(cell, **changes):
    def send(state):
        for field, change in changes.items():
            setattr(state, field, change(list(getattr(state, field))))
        cell.states.publish(state)

    cell.send_state = send


@pytest.mark.parametrize(
    ("wish", "status", "cause"),
    [
        (None, "nominal_silent", "No nominal command"),
        ([0.0] * 5 + [math.nan], "invalid_nominal", "not finite"),
        ([0.5] * 7, "invalid_nominal", "7 values for 6 joints"),
    ],
)
def test_a_bad_nominal_brakes(cell, wish, status, cause):
    cell.nominal = wish and (lambda *_: wish)
    assert_stops_and_resumes(cell, status, cause)


def test_a_grippers_states_do_not_keep_the_arms_fresh(cell):
    gripper = JointState(name=["finger"], position=[0.01], velocity=[0.0])
    cell.send_state = lambda _: cell.states.publish(gripper)
    assert_stops_and_resumes(cell, "state_stale", "joint_1")


def test_one_joint_missing_from_the_states_stops(cell):
    change_states(cell, **dict.fromkeys(("name", "position", "velocity"), lambda each: each[1:]))
    assert_stops_and_resumes(cell, "state_stale", "No new state for joint_1 in")


def test_a_non_finite_position_stops_and_is_an_error_on_diagnostics(cell):
    change_states(cell, position=lambda position: [position[0], math.nan, *position[2:]])
    cell.probe.wait_until(
        lambda: getattr(cell.diagnostics.get(cell.node), "message", "") == "invalid_state"
    )
    assert cell.diagnostics[cell.node].level == DiagnosticStatus.ERROR
    assert_stops_and_resumes(cell, "invalid_state", "joint_2")


def test_a_jumping_position_stops(cell):
    def leap(position):
        offsets.reverse()
        return [position[0] + offsets[0], *position[1:]]

    offsets = [0.0, 2.0]
    change_states(cell, position=leap)
    assert_stops_and_resumes(cell, "state_jump", "'joint_1' jumped")


@pytest.mark.parametrize(
    ("trigger", "status"), [("fail_solver", "solver_failed"), ("fail_step", "internal_error")]
)
def test_a_failing_step_stops(network, cell, trigger, status):
    (network.folder / trigger).touch()
    assert_stops_and_resumes(cell, status, "sabotage", (network.folder / trigger).unlink)


def test_the_stop_service_latches_until_resume(cell):
    def resume():
        cell.probe.spin(0.5)
        assert cell.status == "stopped" and not cell.commands[-1].any()
        assert cell.probe.call(Trigger, "safety_filter/resume").success

    assert cell.probe.call(Trigger, "safety_filter/stop").success
    assert_stops_and_resumes(cell, "stopped", "resume", resume)


def test_states_may_be_split_reordered_unstamped_and_hold_other_joints(cell):
    other = cell.probe.publisher(JointState, "joint_states")

    def send(state):
        for publisher, joints in ((cell.states, [5, 0, 2]), (other, [4, 1, 3])):
            part = JointState(
                name=[*(JOINTS[joint] for joint in joints), "conveyor"],
                position=[*(state.position[joint] for joint in joints), math.nan],
                velocity=[*(state.velocity[joint] for joint in joints), 9.0],
            )
            publisher.publish(part)

    cell.nominal, cell.send_state = None, lambda _: None
    cell.wait_for_status("state_stale")
    cell.send_state = send
    cell.wait_for_status("nominal_silent")
    drive(cell)
    assert all(status.message != "invalid_state" for status in cell.statuses[-10:])


@pytest.mark.parametrize("velocity", [[], [math.nan] * 6], ids=["empty", "nan"])
def test_missing_velocities_are_estimated_and_that_is_said(cell, velocity):
    cell.probe.wait_until(lambda: finding(cell, "velocities") == "ok")
    change_states(cell, velocity=lambda _: velocity)
    cell.probe.wait_until(lambda: "estimated" in finding(cell, "velocities"))
    cell.wait_for_status("ok")
    assert cell.commands[-1].any()


def test_slow_states_are_named(cell):
    def every_fifth(state):
        dropped.append(state)
        if len(dropped) % 5 == 0:
            cell.states.publish(state)

    dropped = []
    cell.send_state = every_fifth
    cell.probe.wait_until(lambda: "too slowly" in finding(cell, "state rate"))


def test_an_arm_that_does_not_follow_is_named(cell):
    cell.nominal = None
    cell.probe.wait_until(lambda: finding(cell, "servo") == "ok")
    drive(cell)
    stuck = cell.plant.position.tolist()
    change_states(cell, position=lambda _: stuck, velocity=lambda _: [0.0] * 6)
    cell.probe.wait_until(lambda: "'joint_6' does not follow" in finding(cell, "servo"))


def test_velocities_that_contradict_the_positions_are_named(cell):
    change_states(cell, velocity=lambda _: [0.0] * 6)
    cell.probe.wait_until(lambda: "contradict the positions" in finding(cell, "velocities"))
    assert finding(cell, "velocities").endswith("joint_6.")


def test_a_second_publisher_is_named(cell):
    cell.nominal = None
    cell.probe.wait_until(lambda: finding(cell, "output") == "ok")
    rival = cell.probe.publisher(Float64MultiArray, cell.topic)
    cell.probe.wait_until(lambda: "bypasses the filter: /probe" in finding(cell, "output"))
    cell.probe.node.destroy_publisher(rival)
    cell.probe.wait_until(lambda: finding(cell, "output") == "ok")
