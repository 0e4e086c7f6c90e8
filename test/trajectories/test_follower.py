"""The trajectory follower, on a lagging servo whose commands something may hold back."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

from cbf_safety_filter.parameters.companions import FollowerParameters
from cbf_safety_filter.trajectories.follower import Follower, Outcome, Tolerances
from cbf_safety_filter.trajectories.trajectory import Points, Trajectory, TrajectoryError

PERIOD = 0.01
REST = (np.zeros(2), np.zeros(2))
CORNER = ([1.0, 2.0], [[1.0, 0.0], [1.0, 1.0]], [[0.0, 0.0], [0.0, 0.0]])


def make(points=CORNER, tolerances=None, **settings):
    parameters = FollowerParameters(**settings)
    tolerances = tolerances or Tolerances.default(parameters, 2)
    return Follower(
        ["a", "b"], Trajectory(Points.checked(*points, 2), REST), parameters, tolerances
    )


def drive(follower, hold=lambda command, position, t: command, start=(0.0, 0.0), limit=30.0):
    """Return the time, position, command and blocked flag of each step."""
    position, velocity, steps = np.array(start), np.zeros(2), []
    for t in np.arange(0.0, limit, PERIOD):
        command = follower.step(position, velocity, PERIOD)
        steps.append((t, position, command, follower.blocked))
        if follower.outcome:
            break
        velocity = velocity + (hold(command, position, t) - velocity) * PERIOD / 0.05
        position = position + PERIOD * velocity
    return map(np.array, zip(*steps, strict=True))


def wall(at, until=math.inf):
    def hold(command, position, t):
        return np.minimum(command, [3 * (at - position[0]), math.inf]) if t < until else command

    return hold


def distance_from_corner(positions):
    return np.minimum(np.abs(positions[:, 1]), np.abs(positions[:, 0] - 1.0)).max()


def test_a_free_arm_finishes_on_time_and_ends_with_a_zero():
    follower = make()
    times, positions, commands, blocked = drive(follower)
    assert follower.outcome is Outcome.SUCCEEDED
    assert 2.0 - PERIOD <= times[-1] < 2.7
    assert positions[-1] == pytest.approx([1.0, 1.0], abs=0.005)
    assert not commands[-1].any() and not blocked.any()


def test_a_slowed_arm_keeps_to_the_path_that_a_fixed_clock_would_leave():
    def slow(command, position, t):
        return command * min(1.0, 0.25 / max(np.abs(command).max(), 1e-9))

    follower = make()
    times, positions, _, blocked = drive(follower, slow)
    assert follower.outcome is Outcome.SUCCEEDED and times[-1] > 7.0 and not blocked.any()
    assert distance_from_corner(positions) < 0.075

    _, positions, _, _ = drive(make(max_lag=100.0), slow)
    assert distance_from_corner(positions) > 0.2


def test_a_blocked_arm_is_reported_and_resumes():
    follower = make()
    times, positions, commands, blocked = drive(follower, wall(0.5, until=5.0))
    assert blocked[(times > 4.0) & (times < 5.0)].all() and not blocked[-1]
    assert np.abs(commands[blocked & (times < 5.0)]).max() < 0.65
    assert follower.outcome is Outcome.SUCCEEDED
    assert distance_from_corner(positions) < 0.05


@pytest.mark.parametrize("at", [0.5, 0.98])
def test_it_gives_up_when_blocked_on_the_way_or_just_short_of_the_goal(at):
    follower = make(blocked_timeout=2.0)
    times, _, commands, _ = drive(follower, wall(at))
    assert follower.outcome is Outcome.BLOCKED_TOO_LONG
    assert 3.0 < times[-1] < 7.0 and not commands[-1].any()


def test_a_timeout_of_zero_waits_for_ever():
    follower = make(blocked_timeout=0.0)
    list(drive(follower, wall(0.5)))
    assert follower.outcome is None and follower.blocked


def test_a_path_tolerance_names_the_joint():
    tolerances = Tolerances.default(FollowerParameters(), 2)
    tolerances.path.position[0] = 0.1
    follower = make(tolerances=tolerances)
    list(drive(follower, wall(0.5)))
    assert follower.outcome is Outcome.PATH_TOLERANCE_VIOLATED and "'a'" in follower.detail


def test_the_goal_time_counts_from_the_end_of_the_slowed_trajectory():
    tolerances = Tolerances.default(FollowerParameters(), 2)._replace(goal_time=1.0)
    delayed, short = make(tolerances=tolerances), make(tolerances=tolerances)
    list(drive(delayed, wall(0.5, until=4.0)))
    list(drive(short, wall(0.98)))
    assert delayed.outcome is Outcome.SUCCEEDED
    assert short.outcome is Outcome.GOAL_TOLERANCE_VIOLATED


@pytest.mark.parametrize("side", [-3.0, 3.0])
def test_a_distant_first_point_is_approached_slowly_with_the_clock_held(side):
    follower = make(([0.0, 1.0], [[0.0, 0.0], [0.5, 0.0]], [[], []]))
    _, positions, commands, blocked = drive(follower, start=(side, 0.0))
    assert np.abs(commands[np.abs(positions[:, 0]) > 0.7]).max() <= 0.6 + 1e-9
    assert follower.outcome is Outcome.SUCCEEDED and not blocked.any()


def test_a_single_point_at_time_zero_is_a_goal():
    follower = make(([0.0], [[0.3, -0.2]], [[]]))
    _, positions, _, _ = drive(follower)
    assert follower.outcome is Outcome.SUCCEEDED
    assert positions[-1] == pytest.approx([0.3, -0.2], abs=0.005)


def test_a_trajectory_starts_from_the_moving_arm_and_meets_its_points():
    start = (np.array([0.1, 0.2]), np.array([0.5, -0.5]))
    trajectory = Trajectory(
        Points.checked([1.0, 2.0], [[1, 0], [1, 1]], [[0.2, 0.3], [0, 0]], 2), start
    )
    assert np.allclose(trajectory.sample(0.0), start)
    assert np.allclose(trajectory.sample(1.0), [[1, 0], [0.2, 0.3]])
    assert np.allclose(trajectory.sample(9.0), [[1, 1], [0, 0]])


def test_a_segment_is_a_cubic_between_velocities_and_else_a_line():
    points = Points.checked([1.0, 3.0], [[1, 0], [2, 1]], [[0.5, -1.0], []], 2)
    trajectory, times = Trajectory(points, REST), np.linspace(0.0, 0.99, 12)
    cubic = CubicHermiteSpline([0, 1], [[0, 0], [1, 0]], [[0, 0], [0.5, -1.0]])
    assert np.allclose(
        [trajectory.sample(t) for t in times], [(cubic(t), cubic(t, 1)) for t in times]
    )
    assert np.allclose(trajectory.sample(1.5), [[1.25, 0.25], [0.5, 0.5]])


def test_joints_that_a_trajectory_leaves_out_stay_where_they_are():
    start = (np.array([0.1, 0.2, 0.3]), np.array([0.0, 0.5, 0.0]))
    trajectory = Trajectory(
        Points.checked([1.0], [[3.0, 1.0]], [[0.0, 0.0]], 2), start, columns=[2, 0]
    )
    assert trajectory.goal == pytest.approx([1.0, 0.2, 3.0])
    assert trajectory.sample(0.3)[0][1] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (([], [], []), "no points"),
        (([1.0, 1.0], [[0, 0], [1, 1]], [[], []]), "must increase"),
        (([-1.0], [[0, 0]], [[]]), "negative"),
        (([1.0], [[]], [[1, 1]]), "0 positions"),
        (([1.0], [[0, 0, 0]], [[]]), "3 positions"),
        (([1.0, 2.0], [[0, 0], [1, 1]], [[0, 0], [0]]), "Point 1 has 1 velocities"),
        (([1.0], [[0, math.nan]], [[]]), "finite"),
        (([1.0], [[0, 0]], [[math.inf, 0]]), "finite"),
    ],
)
def test_a_malformed_trajectory_is_refused(points, cause):
    with pytest.raises(TrajectoryError, match=cause):
        Points.checked(*points, 2)
