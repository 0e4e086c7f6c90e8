"""Every fault under position commands, over DDS: the arm holds, and is never sent to zero."""

import math
import signal

import numpy as np
import pytest

pytest.importorskip("rclpy")

from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import Trigger
from support.demo_arm import ARM, HOME, JOINTS, demo_robot
from support.following import trajectory
from support.markers import MESH, marker
from support.ros import GENTLE, SPEED, START_PATIENCE, Network, finding
from support.watched_arm import WatchedArm
from trajectory_msgs.msg import JointTrajectory
from visualization_msgs.msg import Marker, MarkerArray

from cbf_safety_filter.sim.plants import PositionPlant
from testbed.dds.cell import Cell

POSITIONS = GENTLE | {"command_interface": "position", "watchdog_timeout": 1.0}
POSITIONS["limits"] = {"acceleration": 2.0, "velocity": SPEED}


def start(network, **parameters):
    process = network.start("support.failing_filter", POSITIONS | parameters)
    cell = Cell(network.probe, PositionPlant(demo_robot(), HOME, time_constant=0.03))
    cell.connect(process)
    return cell, process


def drive(cell):
    """Aim the last joint at the far end of its range, and wait until it is on its way."""
    target = np.array([*HOME[:5], -5.0 if cell.plant.position[5] > 0.0 else 5.0])
    cell.nominal = lambda *_: target
    cell.probe.wait_until(lambda: cell.plant.velocity[5] * np.sign(target[5]) > 0.8 * SPEED)


def assert_holds(cell):
    cell.probe.wait_until(lambda: np.abs(cell.plant.velocity).max() < 1e-4)
    cell.probe.spin(0.2)
    cell.probe.wait_until(lambda: np.abs(cell.plant.velocity).max() < 1e-4)
    commands = np.array(cell.commands)
    assert abs(commands[-1, 5]) < 4.9 and cell.plant.position == pytest.approx(
        commands[-1], abs=1e-3
    )
    assert np.abs(commands[:, :5] - HOME[:5]).max() < 1e-3
    assert np.abs(np.diff(commands[:, 5])).max() < 0.3 * SPEED


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("positions")) as network:
        cell, process = start(network, obstacle_feed={"required": True, "timeout": 1.0})
        cell.watchdog = network.start("watchdog", POSITIONS)
        cell.folder, cell.process, cell.scene = network.folder, process, MarkerArray()
        obstacles = network.probe.publisher(MarkerArray, "obstacles")
        network.probe.every(0.1, lambda: cell.scene and obstacles.publish(cell.scene))
        cell.wait_for_status("waiting_for_state")
        network.probe.spin(0.3)
        assert not cell.commands
        cell.run_in_real_time()
        yield cell


@pytest.fixture
def cell(shared):
    shared.send_state, shared.scene = shared.states.publish, MarkerArray()
    drive(shared)
    return shared


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as network:
        yield network


@pytest.mark.parametrize(
    ("wish", "status"),
    [(None, "nominal_silent"), ([math.nan] * 6, "invalid_nominal"), ([0.0] * 7, "invalid_nominal")],
)
def test_a_bad_nominal(cell, wish, status):
    cell.nominal = wish and (lambda *_: wish)
    cell.wait_for_status(status)
    assert_holds(cell)


@pytest.mark.parametrize(
    ("offsets", "status"),
    [
        ([], "state_stale"),
        ([math.nan], "invalid_state"),
        ([45.0], "invalid_state"),
        ([0.0, 2.0], "state_jump"),
    ],
    ids=["silent", "nan", "out of range", "jumping"],
)
def test_a_bad_state(cell, offsets, status):
    def send(state):
        offsets.reverse()
        state.position[0] += offsets[0]
        cell.states.publish(state)

    cell.send_state = send if offsets else lambda _: None
    cell.wait_for_status(status)
    assert_holds(cell)


def test_an_unplaceable_marker_and_a_silent_feed(cell):
    cell.scene = MarkerArray(markers=[marker(blank=Marker(), type=MESH, lifetime=1.0)])
    cell.wait_for_status("obstacle_unplaceable")
    assert_holds(cell)
    cell.scene = MarkerArray()
    drive(cell)
    cell.scene = None
    cell.wait_for_status("obstacles_stale")
    assert_holds(cell)


@pytest.mark.parametrize(
    ("trigger", "status"), [("fail_solver", "solver_failed"), ("fail_step", "internal_error")]
)
def test_a_failing_step(cell, trigger, status):
    (cell.folder / trigger).touch()
    cell.wait_for_status(status)
    assert_holds(cell)
    (cell.folder / trigger).unlink()


def test_a_scene_change_that_is_refused(cell):
    changes = cell.probe.publisher(String, "scene_changes")
    cell.probe.wait_until(changes.get_subscription_count)
    changes.publish(String(data="attachments: {part: {type: box}}"))
    cell.wait_for_status("obstacle_unplaceable")
    assert_holds(cell)
    changes.publish(String(data="attachments: {part: null}"))


def test_the_stop_service(cell):
    cell.probe.call(Trigger, "safety_filter/stop")
    cell.wait_for_status("stopped")
    assert_holds(cell)
    assert cell.probe.call(Trigger, "safety_filter/resume").success


def test_a_controller_that_comes_back_starts_where_the_arm_now_is(cell):
    cell.unplug()
    cell.wait_for_status("waiting_for_controller")
    del cell.commands[:]
    cell.nominal, before = None, cell.plant.position[5]
    cell.plant.send(elsewhere := cell.plant.position - np.sign(before) * 0.2 * np.eye(6)[5])
    cell.probe.wait_until(lambda: np.abs(cell.plant.position - elsewhere).max() < 1e-4)
    cell.probe.spin(1.2)
    cell.plug_in()
    cell.probe.wait_until(lambda: cell.commands)
    assert cell.commands[0] == pytest.approx(elsewhere, abs=1e-3)
    drive(cell)
    cell.nominal = None
    assert_holds(cell)


def test_an_arm_that_does_not_follow_is_named(cell):
    stuck = JointState(name=JOINTS, position=cell.plant.position.tolist())
    cell.send_state = lambda _: cell.states.publish(stuck)
    cell.probe.wait_until(lambda: "'joint_6' does not follow" in finding(cell, "servo"))
    cell.send_state, cell.nominal = cell.states.publish, None
    cell.wait_for_status("nominal_silent")
    assert_holds(cell)


def test_a_freeze_and_then_the_filters_death(cell):
    cell.probe.wait_until(
        lambda: "in charge" in cell.watchdog.output or cell.diagnostics.get("watchdog")
    )
    (cell.folder / "freeze_in_a_step").touch()
    cell.probe.wait_until(lambda: cell.diagnostics["watchdog"].message == "filter_silent")
    assert_holds(cell)
    cell.process.signal(signal.SIGCONT)
    cell.wait_for_status("stalled")
    drive(cell)
    cell.probe.wait_until(lambda: cell.diagnostics["watchdog"].message == "ok")
    cell.process.signal(signal.SIGKILL)
    cell.probe.wait_until(lambda: cell.diagnostics["watchdog"].message == "filter_silent")
    assert_holds(cell)


@pytest.mark.parametrize("crashes", [False, True], ids=["SIGINT", "crash"])
def test_an_exit_brakes_first_and_a_watchdog_set_up_for_velocities_stays_silent(network, crashes):
    cell, process = start(network)
    cell.run_in_real_time()
    remapping = ["-r", f"forward_velocity_controller/commands:={cell.topic}"]
    watchdog = network.start("watchdog", GENTLE | {"watchdog_timeout": 1.0}, ros_args=remapping)
    network.probe.wait_until(
        lambda: network.probe.node.count_subscribers(f"{cell.topic}/heartbeat")
    )
    drive(cell)
    network.probe.wait_until(lambda: "watchdog" in cell.diagnostics)
    network.probe.spin(3.6)  # until then, it reports `ok` without having heard the filter
    assert cell.diagnostics["watchdog"].message == "ok"
    drive(cell)
    if crashes:
        (network.folder / "fail_node").touch()
    else:
        process.signal(signal.SIGINT)
    network.probe.wait_until(lambda: not process.running and "last target" in watchdog.output)
    assert_holds(cell)
    assert process.wait() == crashes and np.array_equal(*cell.commands[-2:])


def test_joints_that_a_named_nominal_leaves_out_hold(network):
    process = network.start("safety_filter", POSITIONS | {"nominal_type": "JointState"})
    plant = PositionPlant(demo_robot(), HOME, time_constant=0.03)
    cell = Cell(network.probe, plant, nominal_type=JointState)
    cell.connect(process)
    cell.nominal = lambda *_: JointState(name=["joint_6"], position=[0.4])
    cell.run_in_real_time()
    network.probe.wait_until(lambda: cell.commands and cell.commands[-1][5] == 0.4)
    assert_holds(cell)


def test_the_follower_drives_sim_robot_through_the_filter(network):
    for name in ("sim_robot", "safety_filter", "trajectory_follower"):
        network.start(name, POSITIONS | {"limits": {"acceleration": 10.0}, "urdf": ARM["urdf"]})
    probe, arm = network.probe, WatchedArm(network.probe)
    commands = probe.listen(Float64MultiArray, "forward_position_controller/commands")
    plans = probe.publisher(JointTrajectory, "trajectory_follower/joint_trajectory")
    probe.wait_until(
        lambda: commands and arm.states and plans.get_subscription_count(), START_PATIENCE
    )
    asking = probe.every(0.5, lambda: plans.publish(trajectory((1.0, [0.5]), names=["joint_6"])))
    probe.wait_until(lambda: arm.speed > 0.05)
    asking.cancel()
    probe.wait_until(lambda: arm.speed < 0.01 and abs(arm.position[5] - 0.5) < 0.01)
    assert arm.position[:5] == pytest.approx(HOME[:5], abs=1e-3)
