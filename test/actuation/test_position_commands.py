"""Position commands, in the library."""

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, constant, first_joint, plane_at

from cbf_safety_filter import Status
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import PositionPlant

HOME = DEMO_ARM.home
COUNT = 2.0 * np.pi / 4096


def new_rig(**parameters):
    return Rig(DEMO_ARM, "lag", command_interface="position", **parameters)


def drive(rig, nominal, duration, **options):
    """The arm has 12-bit encoders, and reports no velocities."""
    rig.safety.reset()
    plant = PositionPlant(rig.robot, HOME, delay=0.02, time_constant=0.08)

    def sensor(position, velocity):
        return HOME + COUNT * np.round((position - HOME) / COUNT), None

    return simulate(rig.safety, plant, nominal, duration, sensor=sensor, **options)


@pytest.mark.parametrize("keep_direction", [False, True])
@pytest.mark.parametrize("rate", [30, 500])
def test_a_smooth_target_passes_unchanged(rate, keep_direction):
    rig = new_rig(rate=rate, keep_direction=keep_direction)
    run = drive(rig, lambda q, dq, t: HOME + 0.15 * (1.0 - np.cos(3.0 * t)), 2.0)
    assert np.array_equal(run.trace.command, run.trace.nominal)
    assert set(run.trace.status) == {"ok"}


@pytest.mark.parametrize("jerk", [(), 100.0])
@pytest.mark.parametrize("rate", [30, 250])
def test_a_jump_is_reached_within_the_limits_and_without_overshoot(rate, jerk):
    rig, jump = new_rig(rate=rate, limits={"jerk": jerk}), np.array([2.0, 0.1, 0, -1.0, 0.3, 1.5])
    commands = drive(rig, constant(HOME + jump), 2.5).trace.command
    speeds = np.diff(commands, axis=0, prepend=[HOME, HOME]) * rate
    assert np.all(np.abs(speeds) <= rig.robot.velocity_limit + 1e-9)
    assert np.abs(np.diff(speeds, axis=0)).max() * rate <= 10.0 + 1e-6
    assert np.abs(np.diff(speeds, 2, axis=0)).max() * rate**2 <= (jerk or np.inf) + 1e-3
    assert ((commands - HOME - jump) * np.sign(jump)).max() < 1e-3
    assert np.array_equal(commands[-1], HOME + jump)


def test_keep_direction_goes_straight_to_a_jump():
    jump = np.array([1.5, 0.1, 0.0, -0.5, 0.3, 0.0])
    moved = drive(new_rig(keep_direction=True), constant(HOME + jump), 2.0).trace.command - HOME
    assert moved == pytest.approx(np.outer(moved[:, 0] / jump[0], jump), abs=1e-9)
    assert moved[-1] == pytest.approx(jump)


def test_a_moving_target_is_caught_up_with():
    run = drive(new_rig(), lambda q, dq, t: HOME + first_joint(DEMO_ARM, 0.3 + 0.8 * t), 1.5)
    assert np.array_equal(run.trace.command[-50:], run.trace.nominal[-50:])


@pytest.mark.parametrize("rate", [30, 250])
def test_a_target_behind_a_wall_is_not_reached(rate):
    rig = new_rig(rate=rate, obstacles={"wall": plane_at(DEMO_ARM, (0, -1, 0), 0.2)})
    target = constant(HOME + first_joint(DEMO_ARM, 1.5))
    run, twin = drive(rig, target, 2.0), drive(rig, target, 2.0, filtered=False)
    rig.assert_only_the_twin_touches(run, twin, comes_within=0.02)


@pytest.mark.parametrize("how", ["stop", "no nominal", "bad nominal", "bad state"])
def test_a_stop_holds_the_position(how):
    rig = new_rig()
    run = drive(rig, constant(HOME + first_joint(DEMO_ARM, 2.0)), 0.3)
    safety, here, commands = rig.safety, run.path[-1], [run.trace.command[-1]]
    stop = {
        "stop": safety.stop,
        "no nominal": lambda t: safety.step(commands[-1], None, None, t),
        "bad nominal": lambda t: safety.step(commands[-1], None, np.full(6, np.nan), t),
        "bad state": lambda t: safety.step(np.full(6, np.nan), None, HOME, t),
    }[how]
    for t in [*np.arange(0.3, 1.0, 0.01), 60.0]:
        commands.append(stop(t).command)
    assert np.all(np.diff(commands, axis=0)[:, 0] >= 0.0)
    assert np.array_equal(commands[-1], commands[-20])
    assert np.abs(commands[-1] - here).max() < 0.7


def test_before_any_state_there_is_no_command():
    safety = new_rig().safety
    assert safety.stop(0.0).command.size == 0
    result = safety.step(np.full(6, np.nan), None, HOME, 0.01)
    assert (result.status, result.command.size) == (Status.INVALID_STATE, 0)
    assert np.array_equal(safety.stop(0.02, HOME).command, HOME)


def test_a_gain_is_refused():
    with pytest.raises(ParameterError, match=r"give the lag as 'servo\.time_constant'"):
        Rig(DEMO_ARM, "servo", command_interface="position")


def test_a_late_step_does_not_make_the_setpoint_leap():
    rig, target = new_rig(), HOME + first_joint(DEMO_ARM, 2.5)
    run = drive(rig, constant(target), 0.2)
    late = rig.safety.step(run.path[-1], None, target, 0.4).command
    assert 0.0 < (late - run.trace.command[-1])[0] <= 0.025 * rig.robot.velocity_limit[0]


@pytest.mark.parametrize("keep_direction", [False, True])
def test_a_setpoint_waits_for_a_joint_that_is_held(keep_direction):
    safety = new_rig(keep_direction=keep_direction).safety
    for t in np.arange(0.0, 3.0, 0.01):
        result = safety.step(HOME, None, HOME + first_joint(DEMO_ARM, 0.8 * t), t)
    assert (result.status, result.limiting) == ("limited", "joint_1 / following error")
    assert 0.2 < (result.command - HOME)[0] < 0.8
    for t in np.arange(3.0, 4.0, 0.01):
        result = safety.step(HOME, None, HOME, t)
    assert result.status == "ok"


def test_a_target_in_the_angles_of_a_driver_that_wraps_does_not_unwind_the_joint():
    rig = new_rig(limits={"lower": -10.0, "upper": 10.0})
    plant, wrist = PositionPlant(rig.robot, HOME, delay=0.02, time_constant=0.08), np.eye(6)[5]
    while plant.time < 4.0:
        reported = (plant.position + np.pi) % (2.0 * np.pi) - np.pi
        plant.send(rig.safety.step(reported, None, reported + 0.25 * wrist, plant.time).command)
        plant.advance(0.01)
    assert plant.position[5] > 5.0
