"""Streams, stamps, wrapped angles and goals at limits, on a lagging servo with a delay."""

import math

import numpy as np
import pytest

from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.parameters.companions import FollowerParameters
from cbf_safety_filter.sim.plants import LagPlant
from cbf_safety_filter.trajectories.follower import Outcome, Tolerances
from cbf_safety_filter.trajectories.intake import Arm, Intake
from cbf_safety_filter.trajectories.trajectory import ExpiredError, Points, TrajectoryError

URDF = """<robot name="r"><link name="base"/><link name="one"/><link name="two"/>
<joint name="a" type="revolute"><parent link="base"/><child link="one"/><axis xyz="0 0 1"/>
  <limit lower="-3" upper="3" effort="1" velocity="2"/></joint>
<joint name="b" type="continuous"><parent link="one"/><child link="two"/><origin xyz="0.5 0 0"/>
  <limit effort="1" velocity="2"/></joint></robot>"""
SHARED, OWN = load_parameters({}), FollowerParameters()
ROBOT = Robot.load(URDF, SHARED)
PERIOD = 0.01


class Rig:
    """The driver wraps joint b. Commands keep the filter's speed and acceleration limits."""

    def __init__(self, start=(0.0, 0.0), lag=0.05):
        self.plant = LagPlant(ROBOT, start, delay=0.02, time_constant=lag)
        self.intake, self.follower, self.wait = Intake(ROBOT, OWN, SHARED), None, 0.0
        self.command, self.speeds, self.ceiling = np.zeros(2), [], math.inf

    def send(self, times, positions, velocity=None, joint=0, age=0.0):
        velocities = [[] if velocity is None else [velocity]] * len(times)
        points = Points.checked(times, [[each] for each in positions], velocities, 1)
        position = self.plant.position
        arm = Arm(position, self.plant.velocity, [0, math.tau] * np.round(position / math.tau))
        self.follower, self.wait = self.intake.accept(
            points, [joint], age, self.plant.time, arm, Tolerances.default(OWN, 2)
        )

    def run(self, duration):
        plant = self.plant
        for _ in range(round(duration / PERIOD)):
            self.wait -= PERIOD
            wish = np.zeros(2)
            if self.wait <= 0.0:
                wish = self.follower.step(plant.position, plant.velocity, PERIOD)
            wish = np.clip(wish, -2.0, np.minimum(2.0, 5.0 * (self.ceiling - plant.position)))
            self.command = np.clip(wish, self.command - 0.1, self.command + 0.1)
            plant.send(self.command)
            plant.advance(PERIOD)
            self.speeds.append(plant.velocity.sum())


@pytest.mark.parametrize("speed", [0.03, 0.3, 1.0])
@pytest.mark.parametrize("has_velocity", [False, True])
@pytest.mark.parametrize(
    ("interval", "due", "age"),
    [(0.02, 0.02, 0.0), (0.01, 0.01, 0.0), (0.1, 0.1, 0.0), (0.02, 0.1, 0.0), (0.02, 0.02, -0.05)],
)
def test_a_stream_of_single_points_runs_smoothly(speed, has_velocity, interval, due, age):
    rig = Rig()
    for step in range(round(2.5 / interval)):
        rig.send([due], [speed * interval * (step + 1)], speed if has_velocity else None, age=age)
        rig.run(interval)
    assert rig.speeds[150:] == pytest.approx([speed] * 100, rel=0.1)


def test_a_stream_with_jitter_and_a_slow_servo_does_not_oscillate():
    rig, random = Rig(lag=0.15), np.random.default_rng(0)
    for step in range(200):
        rig.send([0.02], [0.3 * 0.02 * (step + 1)])
        rig.run(0.02 * (step + 1) + random.choice([0.0, PERIOD]) - rig.plant.time)
    assert min(rig.speeds[100:]) > 0.2 and max(rig.speeds[100:]) < 0.4


def test_an_arm_that_was_held_back_rejoins_a_stream_without_overshoot():
    rig = Rig()
    for step in range(300):
        rig.ceiling = 0.1 if step < 100 else math.inf
        rig.send([0.02], [goal := min(0.5 * 0.02 * (step + 1), 1.2)])
        rig.run(0.02)
        assert rig.plant.position[0] < goal + 0.06
    assert rig.plant.position[0] == pytest.approx(1.2, abs=0.006)


def test_a_goal_that_follows_a_blocked_stream_starts_from_the_arm():
    rig = Rig()
    rig.ceiling = 0.1
    for step in range(100):
        rig.send([0.02], [0.02 * (step + 1)])
        rig.run(0.02)
    rig.send([1.0], [-0.5])
    rig.run(2.0)
    assert rig.follower.outcome is Outcome.SUCCEEDED


def test_windows_stamped_in_the_past_are_sampled_at_the_present():
    """As MoveIt Servo sends them."""
    rig, times = Rig(), np.arange(0.0, 0.2, 0.01)
    for step in range(300):
        rig.send(times, 0.3 * (PERIOD * step - 0.1 + times), 0.3, age=0.1)
        rig.run(PERIOD)
    assert rig.plant.position[0] == pytest.approx(0.3 * rig.plant.time, abs=0.005)
    assert rig.speeds[150:] == pytest.approx([0.3] * 150, rel=0.05)


@pytest.mark.parametrize("age", [-1.0, 0.0, 1.0])
def test_a_stamp_decides_when_the_goal_is_reached(age):
    rig = Rig()
    rig.send([2.0], [0.3], age=age)
    rig.run(1.0 - age / 2)
    assert rig.plant.position[0] == pytest.approx(0.15 if age >= 0.0 else 0.075, abs=0.015)
    rig.run(1.0 - age / 2)
    assert rig.plant.position[0] == pytest.approx(0.3, abs=0.015)
    with pytest.raises(ExpiredError):
        rig.send([2.0], [0.3], age=3.0)


@pytest.mark.parametrize(
    ("times", "positions"), [([1.0], [-2.5]), ([0.0, 1.0], [3.3, math.tau - 2.5])]
)
def test_a_joint_that_has_wrapped_does_not_unwind(times, positions):
    rig = Rig(start=(0.0, 3.3))
    rig.send(times, positions, joint=1)
    rig.run(2.0)
    assert rig.plant.position[1] == pytest.approx(math.tau - 2.5, abs=0.005)


def test_a_continuous_joint_turns_as_far_as_it_is_asked():
    rig = Rig()
    rig.send([4.0], [5.0], joint=1)
    rig.run(5.5)
    assert rig.plant.position[1] == pytest.approx(5.0, abs=0.005)


def test_a_goal_on_a_limit_succeeds_at_its_margin_and_one_beyond_is_refused():
    rig = Rig(start=(2.5, 0.0))
    rig.ceiling = 2.99
    rig.send([1.0], [3.0])
    rig.run(2.5)
    assert rig.follower.outcome is Outcome.SUCCEEDED and rig.plant.position[0] > 2.984
    with pytest.raises(TrajectoryError, match=r"'a', 3\.1, is outside its limits of -3 to 3"):
        rig.send([1.0], [3.1])


@pytest.mark.parametrize(
    ("positions", "is_near"), [([0.2, 0.54], True), ([0.2, 0.8], False), ([1.0, 0.5], False)]
)
def test_a_blocked_trajectory_is_within_a_margin_only_if_all_the_rest_of_it_is(positions, is_near):
    rig = Rig()
    rig.ceiling = 0.5
    rig.send([1.0, 2.0], positions)
    rig.run(5.0)
    assert rig.follower.blocked and rig.intake.is_within_a_margin(rig.follower) == is_near
