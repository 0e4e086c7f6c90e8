"""The filter is told to exit, crashes, is killed or freezes, while the arm moves."""

import signal

import numpy as np
import pytest

pytest.importorskip("rclpy")

from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger
from support.demo_arm import ARM, HOME, demo_robot
from support.ros import (
    GENTLE,
    PATIENT,
    SPEED,
    START_PATIENCE,
    Network,
    assert_no_jump,
    drive,
    finding,
    start_arm,
    wait_for_rest,
)

from cbf_safety_filter.resources import share_path

GUARDED = GENTLE | {"watchdog_timeout": 1.0}


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as network:
        yield network


def start_guarded_arm(network, parameters=GUARDED):
    cell, process = start_arm(network, parameters, "support.failing_filter")
    watchdog = network.start("watchdog", parameters)
    drive(cell)
    network.probe.wait_until(lambda: "watchdog" in cell.diagnostics)
    network.probe.wait_until(lambda: cell.diagnostics["watchdog"].message == "ok")
    return cell, process, watchdog


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_the_stop_is_delivered_before_exit(network, number):
    cell, process = start_arm(network)
    drive(cell)
    del cell.commands[:-1]
    process.signal(number)
    network.probe.wait_until(lambda: not process.running)
    wait_for_rest(cell)
    assert_no_jump(cell.commands)
    assert process.wait() == 0 and "Traceback" not in process.output
    assert "shutting_down" in [status.message for status in cell.statuses]


def test_a_crash_outside_the_step_also_stops_the_arm_first(network):
    cell, process = start_arm(network, executable="support.failing_filter")
    drive(cell)
    (network.folder / "fail_node").touch()
    network.probe.wait_until(lambda: not process.running)
    wait_for_rest(cell)
    assert process.wait() == 1 and "sabotage" in process.output


def test_a_latched_fault_lasts_until_it_is_gone_and_resume_is_called(network):
    cell, _ = start_arm(network, GENTLE | {"latch_faults": True})
    drive(cell)
    cell.send_state = lambda _: None
    cell.wait_for_status("state_stale")
    refusal = network.probe.call(Trigger, "safety_filter/resume")
    assert not refusal.success and "state_stale" in refusal.message
    cell.send_state = cell.states.publish
    wait_for_rest(cell)
    network.probe.spin(0.3)
    assert (
        "Latched" in cell.wait_for_status("state_stale")["detail"] and not cell.commands[-1].any()
    )
    network.probe.wait_until(lambda: network.probe.call(Trigger, "safety_filter/resume").success)
    drive(cell)


def test_a_killed_filter_leaves_the_arm_moving_until_there_is_a_watchdog(network):
    cell, process = start_arm(network)
    network.probe.wait_until(lambda: "No watchdog" in finding(cell, "watchdog"))
    drive(cell)
    process.signal(signal.SIGKILL)
    start = cell.plant.position[5]
    network.probe.wait_until(lambda: cell.plant.position[5] > start + SPEED)
    assert cell.plant.velocity[5] == pytest.approx(SPEED, abs=0.01)
    network.start("watchdog", GUARDED)
    wait_for_rest(cell)


def test_the_watchdog_leaves_a_live_filter_alone_and_stops_the_arm_of_a_killed_one(network):
    cell, process, watchdog = start_guarded_arm(network)
    drive(cell)
    del cell.commands[:-1]
    watchdog.signal(signal.SIGSTOP)  # its own pause is no silence of the filter's
    network.probe.spin(1.5)
    watchdog.signal(signal.SIGCONT)
    network.probe.spin(1.0)
    assert all(command.any() for command in cell.commands)
    assert finding(cell, "output") == finding(cell, "watchdog") == "ok"

    process.signal(signal.SIGKILL)
    wait_for_rest(cell)
    network.probe.wait_until(lambda: cell.diagnostics["watchdog"].message == "filter_silent")


def test_the_watchdog_ramps_down_where_the_motors_need_time(network):
    """The wrist is made so heavy that its motor takes seconds, which no busy machine skips."""
    weak = {
        "servo": {"rotor_inertia": [0.0] * 5 + [1.0]},
        "limits": {"effort": [150.0] * 5 + [0.1]},
    }
    cell, process, _ = start_guarded_arm(network, GUARDED | weak)
    process.signal(signal.SIGKILL)
    network.probe.wait_until(lambda: not process.running)
    network.probe.spin(0.1)
    del cell.commands[:-1]
    wait_for_rest(cell)
    speeds = np.array(cell.commands)[:, 5]
    assert (np.diff(speeds) <= 0.0).all() and speeds[-1] == 0.0
    assert ((speeds > 0.0) & (speeds < 0.5 * SPEED)).any()
    assert np.abs(np.array(cell.commands)[:, :5]).max() < 0.01


@pytest.mark.parametrize("moment", ["in_a_step", "between_steps"])
def test_a_frozen_filter_is_overruled_and_takes_over_again_from_rest(network, moment):
    cell, process, _ = start_guarded_arm(network)
    drive(cell)
    (network.folder / f"freeze_{moment}").touch()
    wait_for_rest(cell)
    network.probe.spin(0.3)
    del cell.commands[:-1], cell.statuses[:]
    process.signal(signal.SIGCONT)
    drive(cell)
    assert "stalled" in [status.message for status in cell.statuses]
    assert_no_jump(cell.commands)


def test_the_watchdog_holds_an_effort_controlled_arm_up(network):
    parameters = ARM | PATIENT | {"command_interface": "effort", "watchdog_timeout": 1.0}
    process = network.start("safety_filter", parameters | {"servo": {"delay": 0.02}})
    watchdog = network.start("watchdog", parameters)
    probe = network.probe
    states = probe.publisher(JointState, "joint_states")
    efforts = probe.listen(Float64MultiArray, "forward_effort_controller/commands")
    probe.wait_until(
        lambda: "Ready" in process.output and "Ready" in watchdog.output, START_PATIENCE
    )
    probe.spin(0.2)
    assert not efforts  # with no posture, no effort is known to be safe
    at_home = JointState(name=ARM["joints"], position=HOME.tolist(), velocity=[0.0] * 6)
    probe.every(0.01, lambda: states.publish(at_home))
    probe.wait_until(lambda: efforts)
    process.signal(signal.SIGKILL)
    probe.wait_until(lambda: not process.running)
    probe.spin(0.2)
    count = len(efforts)
    probe.wait_until(lambda: len(efforts) > count + 50)
    weight = demo_robot().gravity(HOME)
    assert np.abs(weight).max() > 10.0
    assert list(efforts[-1].data) == pytest.approx(weight, abs=0.5)


def test_with_the_shipped_parameters_the_watchdog_stops_sim_robot(network):
    files, urdf = [share_path("config/arm.yaml")], {"urdf": ARM["urdf"]}
    names = ("sim_robot", "safety_filter", "watchdog")
    _, process, _ = (network.start(name, urdf, files=files) for name in names)
    probe = network.probe
    states = probe.listen(JointState, "joint_states")
    nominal = probe.publisher(Float64MultiArray, "cmd_vel_joint")
    probe.every(0.02, lambda: nominal.publish(Float64MultiArray(data=[0.0] * 5 + [0.2])))
    probe.wait_until(lambda: states and states[-1].velocity[5] > 0.19, START_PATIENCE)
    assert "The barriers allow 0.07 s for" in process.output
    process.signal(signal.SIGKILL)
    probe.wait_until(lambda: max(map(abs, states[-1].velocity)) < 1e-3)
    rest = states[-1].position[5]
    probe.spin(0.5)
    assert states[-1].position[5] == pytest.approx(rest, abs=1e-3) and rest < 6.0
