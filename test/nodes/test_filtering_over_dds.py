"""Closed loops through a filter process, with contact judged on the robot's real geometry.

They run in simulated time, a period for each command, so a busy machine changes nothing.
"""

import copy
import math

import numpy as np
import pytest

pytest.importorskip("rclpy")

from rosgraph_msgs.msg import Clock
from support.demo_arm import ARM, BALL, HOME, demo_robot
from support.markers import marker
from support.ros import LOCKSTEP, Network, arm_cell
from visualization_msgs.msg import Marker, MarkerArray

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.plants import EffortPlant, IdealPlant, ServoPlant
from testbed.dds.cell import Cell, values_of

GAIN = [120.0, 120.0, 50.0, 5.0, 5.0, 2.0]
SERVO = {"gain": GAIN, "rotor_inertia": 0.1, "delay": 0.02}
TURN = np.eye(6)[0]


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as network:
        yield network


def connect(cell, process):
    """Let the zeros that the filter sent while it had no state pass."""
    cell.connect(process)
    while cell.status in ("waiting_for_state", "waiting_for_controller", "stalled"):
        cell.publish_at_simulated_time()
        cell.probe.spin(0.05)
    cell.probe.spin(0.1)


def clearance(times, path, obstacle):
    obstacles = load_parameters({"obstacles": {"ball": obstacle}}).obstacles
    return ContactJudge(demo_robot(), obstacles).sweep(np.array(times), np.array(path)).clearance


def unfiltered(command, duration):
    plant = IdealPlant(demo_robot(), HOME)
    plant.send(command)
    return zip(*plant.advance(duration), strict=True)


def start_servo(network, **parameters):
    process = network.start("safety_filter", ARM | LOCKSTEP | {"servo": SERVO} | parameters)
    cell = Cell(network.probe, ServoPlant(demo_robot(servo=SERVO), HOME, delay=0.02, gain=GAIN))
    connect(cell, process)
    cell.nominal = lambda *_: TURN
    return cell, process


@pytest.mark.parametrize("mode", ["energy", "total_energy", "kinematic"])
def test_the_arm_stays_clear_and_the_status_names_the_obstacle(network, mode):
    cell, _ = start_servo(network, mode=mode, obstacles={"ball": BALL})
    cell.run_in_lockstep(2.0)
    assert clearance(*unfiltered(TURN, 2.0), BALL) <= 0.0
    assert 0.0 < clearance(cell.times, cell.path, BALL) < 0.1
    filtered = [values_of(each) for each in cell.statuses if each.message == "filtered"]
    named = next(values for values in filtered if values["limiting"].endswith(" / ball"))
    assert float(named["correction"]) > 0.0 and float(named["clearance"]) > 0.0
    assert set(named) == {"limiting", "clearance", "energy_barrier", "correction", "detail"}


def test_the_law_as_printed_intervenes_and_warns(network):
    cell, process = start_servo(network, mode="energy_continuous", obstacles={"ball": BALL})
    cell.run_in_lockstep(1.0)
    assert any(np.array_equal(command, TURN) for command in cell.commands)
    assert "filtered" in [status.message for status in cell.statuses]
    assert "[safety_filter]: Mode 'energy_continuous'" in process.output


def test_an_arm_that_keeps_its_direction_reports_being_blocked(network):
    cell, _ = start_servo(network, keep_direction=True, obstacles={"ball": BALL})
    cell.run_in_lockstep(3.0)
    assert cell.wait_for_status("blocked")["limiting"].endswith(" / ball")
    assert clearance(cell.times, cell.path, BALL) > 0.0


def test_simulated_time_may_jump_either_way_and_pause(network):
    cell, _ = start_servo(network, obstacles={"ball": BALL}, state_timeout=2.0)
    for cell.clock_offset in (1000.0, 1.0, 5000.0, 1.0):
        cell.run_in_lockstep(0.1)
    assert cell.commands[-1].any()
    assert np.abs(np.diff(cell.commands, axis=0)).max() <= 10.0 * 0.01 + 1e-6
    paused = network.probe.every(0.01, cell.publish_at_simulated_time)
    cell.wait_for_status("state_stale")
    network.probe.wait_until(lambda: not cell.commands[-1].any())
    paused.cancel()
    cell.run_in_lockstep(1.5)
    assert cell.commands[-1].any() and clearance(cell.times, cell.path, BALL) > 0.0


def test_unstamped_states_go_stale_when_the_clock_topic_pauses(network):
    def send(state):
        clock.publish(Clock(clock=copy.copy(state.header.stamp)))
        state.header.stamp.sec = state.header.stamp.nanosec = 0
        cell.states.publish(state)

    clock = network.probe.publisher(Clock, "/clock")
    cell, _ = start_servo(network, state_timeout=1.0)
    cell.nominal, cell.send_state = None, send
    cell.run_in_real_time()
    network.probe.wait_until(clock.get_subscription_count)
    network.probe.spin(1.5)
    cell.wait_for_status("nominal_silent")
    network.probe.node.destroy_publisher(clock)
    clock = network.probe.publisher(Clock, "/unheard")
    cell.wait_for_status("state_stale")


def test_the_arm_gives_way_to_a_moving_marker(network):
    process = network.start("safety_filter", ARM | LOCKSTEP)
    cell = arm_cell(network)
    feed = network.probe.publisher(MarkerArray, "obstacles")
    connect(cell, process)
    network.probe.wait_until(feed.get_subscription_count)
    velocity = np.array([-0.17, -0.18, 0.0])
    start = demo_robot().frame_position(HOME, "tool0") - 1.5 * velocity
    for _ in range(40):
        t = cell.plant.time
        seen = marker(start + t * velocity, blank=Marker(), stamp=1.0 + t)
        feed.publish(MarkerArray(markers=[seen]))
        cell.run_in_lockstep(0.05)
    sphere = {"type": "sphere", "position": start, "radius": 0.1, "velocity": velocity}
    assert clearance(*unfiltered(0.0 * TURN, 2.0), sphere) <= 0.0
    assert clearance(cell.times, cell.path, sphere) > 0.0


def test_the_pole_stays_up_under_random_forces(network):
    def push(position, velocity, t):
        return [forces[int(t / 0.5)]]

    forces = np.random.default_rng(0).uniform(-15.0, 15.0, 21)
    parameters = load_parameters(share_path("config/cart_pole.yaml"))
    robot = Robot.load(share_path("urdf/cart_pole.urdf"), parameters)
    plant, twin = (EffortPlant(robot, [0.0, math.pi], delay=0.02) for _ in range(2))
    cell = Cell(network.probe, plant, node="cart_pole_filter")
    connect(cell, network.start("cart_pole_filter", LOCKSTEP))
    cell.nominal = push
    cell.run_in_lockstep(10.0)
    assert 20.0 < np.degrees(np.abs(np.array(cell.path)[:, 1] - math.pi).max()) < 30.0
    while abs(twin.position[1] - math.pi) < math.pi / 2:
        twin.send(push(None, None, twin.time))
        twin.advance(0.01)
    assert twin.time < 10.0
