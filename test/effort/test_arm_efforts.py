"""Fully actuated arms under effort commands, in closed loop."""

import numpy as np
import pytest
from support.effort import clutter, drive, effort_arm, random_efforts, scaled, tool_force, twins
from support.rig import DEMO_ARM, by_name, first_joint, plane_at, sphere, tip_at

from cbf_safety_filter import Status
from cbf_safety_filter.barriers.custom import EndEffectorSphere
from cbf_safety_filter.sim.contact import ContactJudge
from testbed.robots import UR5

both_arms = pytest.mark.parametrize("arm", [DEMO_ARM, UR5], ids=by_name)


def clearance(safety, run):
    judge = ContactJudge(safety.robot, safety.parameters.obstacles)
    return judge.sweep(run.times, run.path).clearance


def push(safety, arm, force):
    return tool_force(safety.robot, arm.tip, lambda point, t: np.array(force, dtype=float))


def walled(arm, **changes):
    """A filter with a wall 0.2 m from the arm's +y side."""
    return effort_arm(arm, obstacles={"wall": plane_at(arm, (0, -1, 0), 0.2)}, **changes)


@pytest.mark.parametrize(
    ("arm", "rate", "delay", "mode"),
    [
        (DEMO_ARM, 100, 0.0, "energy"),
        (DEMO_ARM, 100, 0.03, "energy"),
        (DEMO_ARM, 1000, 0.01, "energy"),
        (DEMO_ARM, 100, 0.03, "total_energy"),
        (UR5, 100, 0.03, "energy"),
        (UR5, 500, 0.0, "total_energy"),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_an_arm_pushed_at_a_wall_stops_just_short_of_it(arm, rate, delay, mode):
    safety = walled(arm, rate=rate, mode=mode, **{"servo.delay": 0.03})
    run, twin = twins(safety, push(safety, arm, (0, 100, 0)), 1.2, arm.home, delay=delay)
    assert clearance(safety, twin) < 0
    assert safety.parameters.margin <= clearance(safety, run) < 0.06
    assert run.trace.energy_barrier.min() >= 0
    assert any(name.endswith(" / wall") for name in run.trace.limiting)


@both_arms
def test_random_full_efforts_in_clutter_touch_nothing_and_cross_no_limit(arm):
    safety = effort_arm(arm, obstacles=clutter(arm, seed=0))
    robot = safety.robot
    nominal = random_efforts(0, robot.effort_limit)
    run = drive(safety, nominal, 2.5, arm.home)
    judge = ContactJudge(robot, safety.parameters.obstacles)
    assert judge.sweep(run.times, run.path, 0.01).clearance > 0
    assert judge.self_sweep(run.times, run.path, 0.01).clearance > 0
    assert np.all((robot.lower < run.path) & (run.path < robot.upper))
    assert 0.9 < np.max(np.abs(run.trace.velocity) / robot.velocity_limit) <= 1

    twin = drive(safety, nominal, 0.7, arm.home, filtered=False)
    assert judge.sweep(twin.times, twin.path, 0.01).clearance <= 0
    assert np.max(np.abs(twin.trace.velocity) / robot.velocity_limit) > 1


@pytest.mark.parametrize("delay", [0.0, 0.02])
@both_arms
def test_full_effort_into_a_joint_limit_rests_just_short_of_it(arm, delay):
    upper = arm.robot().upper.copy()
    upper[0] = 1.5
    safety = effort_arm(arm, self_collision=False, **{"limits.upper": upper})
    robot = safety.robot

    def nominal(position, velocity, t):
        spring = robot.inertia(position) @ (100 * (arm.home - position) - 20 * velocity)
        effort = robot.gravity(position) + spring
        effort[0] = robot.effort_limit[0]
        return effort

    run = drive(safety, nominal, 2.0, arm.home, delay=delay)
    twin = drive(safety, nominal, 0.4, arm.home, delay=delay, filtered=False)
    assert twin.path[:, 0].max() > 1.5
    assert 1.45 < run.path[-1, 0] <= run.path[:, 0].max() < 1.5
    assert run.trace.limiting[-1] == f"{arm.joints[0]} / upper limit"


@both_arms
def test_a_smooth_motion_in_free_space_passes_unchanged(arm):
    safety = effort_arm(arm, srdf=arm.srdf)
    robot = safety.robot

    def nominal(position, velocity, t):
        goal = arm.home + 0.25 * (1 - np.cos(3 * t))
        acceleration = 25 * (goal - position) - 10 * velocity
        return robot.gravity(position) + robot.inertia(position) @ acceleration

    run = drive(safety, nominal, 2.0, arm.home)
    assert np.ptp(run.path, axis=0).min() > 0.3
    assert np.array_equal(run.trace.command, run.trace.nominal)
    assert set(run.trace.status) == {"ok"}


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_wrong_masses_and_noise_do_not_press_the_arm_into_a_table(factor):
    arm, random = DEMO_ARM, np.random.default_rng(0)
    height = tip_at(arm, arm.home)[2] - 0.25
    table = {"type": "box", "position": [0.8, 0, height], "size": [1.0, 2.0, 0.01]}
    safety = effort_arm(arm, obstacles={"table": table})
    real = scaled(effort_arm(arm).robot, factor)

    def sensor(position, velocity):
        return position + random.normal(0, 1e-4, 6), velocity + random.normal(0, 5e-3, 6)

    run, twin = twins(
        safety, push(safety, arm, (0, 0, -80)), 2, arm.home, robot=real, sensor=sensor
    )
    assert clearance(safety, twin) <= 0
    assert 0.01 < clearance(safety, run) < 0.06


def test_an_arm_that_starts_inside_the_margin_goes_no_deeper_and_can_leave():
    safety = effort_arm(DEMO_ARM, obstacles={"wall": plane_at(DEMO_ARM, (-1, 0, 0), 0.01)})
    run = drive(safety, push(safety, DEMO_ARM, (50, 0, 0)), 0.3, DEMO_ARM.home)
    assert run.trace.status[0] == "recovering"
    assert clearance(safety, run) > 0.009
    run = drive(safety, push(safety, DEMO_ARM, (-20, 0, 0)), 0.6, DEMO_ARM.home)
    assert run.trace.clearance[-1] > 0.1


def test_the_arm_gives_way_to_a_moving_ball():
    arm = DEMO_ARM
    ball = sphere(tip_at(arm, arm.home) + np.array([0, 0.4, 0]), 0.1, velocity=[0, -0.25, 0])
    safety = effort_arm(arm, obstacles={"ball": ball})
    run, twin = twins(safety, push(safety, arm, (0, 0, 0)), 2.0, arm.home)
    assert clearance(safety, twin) <= 0
    assert 0.01 < clearance(safety, run) < 0.06


def test_an_added_barrier_is_kept():
    arm, safety = DEMO_ARM, effort_arm(DEMO_ARM)
    center = tip_at(arm, arm.home) + np.array([0, 0.3, 0])
    barrier = EndEffectorSphere(safety.robot, arm.tip, center, 0.15)
    safety.add_barrier(barrier)
    nominal = tool_force(safety.robot, arm.tip, lambda point, t: 200 * (center - point), 10.0)
    run, twin = twins(safety, nominal, 1.5, arm.home)
    assert min(barrier.evaluate(position)[0] for position in twin.path) < -0.01
    assert 0 < min(barrier.evaluate(position)[0] for position in run.path) < 0.005


def test_a_smaller_alpha_e_approaches_more_slowly():
    safety, speeds = walled(DEMO_ARM), []
    for alpha_e in (100.0, 3.0):
        safety.update(alpha_e=alpha_e)
        run = drive(safety, push(safety, DEMO_ARM, (0, 100, 0)), 0.6, DEMO_ARM.home)
        assert run.trace.energy_barrier.min() >= 0
        speeds.append(-np.diff(run.trace.clearance).min())
    assert speeds[1] < 0.6 * speeds[0]


def test_a_nominal_beyond_the_effort_limit_is_limited_by_name():
    safety = effort_arm(DEMO_ARM, limits={"effort": [5, 200, 100, 25, 25, 12], "velocity": 0.3})
    nominal = safety.robot.gravity(DEMO_ARM.home) + first_joint(DEMO_ARM, 6.0)
    result = safety.step(DEMO_ARM.home, np.zeros(6), nominal, 0.0)
    assert (result.status, result.limiting) == (Status.LIMITED, "joint_1 / effort limit")
    assert result.command[0] == pytest.approx(5.0)


def test_an_arm_too_weak_for_its_weight_is_reported_by_joint():
    safety = effort_arm(DEMO_ARM, **{"limits.effort": [200, 5, 100, 25, 25, 12]})
    result = safety.step(DEMO_ARM.home, np.zeros(6), None, 0.0)
    assert result.status == Status.EFFORT_EXHAUSTED
    assert "'joint_2' cannot carry" in result.detail
    assert abs(result.command[1]) == pytest.approx(5.0)


def test_an_arm_too_fast_to_stop_is_reported_and_braked():
    safety = walled(DEMO_ARM)
    result = safety.step(DEMO_ARM.home, first_joint(DEMO_ARM, 20.0), np.full(6, 9.0), 0.0)
    assert result.status == Status.EFFORT_EXHAUSTED
    assert f"Keeping '{result.limiting}' takes more effort" in result.detail
    assert -200 <= result.command[0] < -100


def test_a_pair_that_the_joints_hardly_move_does_not_set_the_arm_in_motion():
    class Faint:
        name = "faint"

        def evaluate(self, position):
            return -1e-4 + 1e-4 * position[0], first_joint(DEMO_ARM, 1e-4)

    safety = effort_arm(DEMO_ARM)
    safety.add_barrier(Faint())
    run = drive(safety, push(safety, DEMO_ARM, (0, 0, 0)), 1.0, DEMO_ARM.home)
    assert np.abs(run.path - DEMO_ARM.home).max() < 1e-3
