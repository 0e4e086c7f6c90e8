"""States checked against themselves, on motions whose true velocity is known."""

import math

import numpy as np
import pytest
from support.demo_arm import ARM, BALL, HOME, JOINTS

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.estimation import Estimator
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.plants import IdealPlant, LagPlant

COUNT = math.tau / 4096
RATES = pytest.mark.parametrize("rate", [30, 100, 1000])
ROBOT = Robot.load(ARM["urdf"], load_parameters(ARM))


def estimator(rate=100, **parameters):
    parameters = load_parameters(ARM | {"rate": rate} | parameters)
    return Estimator(Robot.load(ARM["urdf"], parameters), parameters)


def motion(rate, lag=0.05, seconds=3.0):
    """Return times, positions and velocities under bang-bang commands at 10 rad/s^2."""
    random, zeros, delay = np.random.default_rng(0), np.zeros(6), 0.4 / rate
    plant = (
        LagPlant(ROBOT, zeros, delay=delay, time_constant=lag)
        if lag
        else IdealPlant(ROBOT, zeros, delay=delay)
    )
    command, rows = zeros, []
    for tick in range(round(seconds * rate)):
        if tick % round(0.3 * rate) == 0:
            wish = random.uniform(0.5, 2.0, 6) * np.where(plant.position > 0.0, -1.0, 1.0)
        rows.append((plant.time, plant.position, plant.velocity))
        command = command + np.clip(wish - command, -10.0 / rate, 10.0 / rate)
        plant.send(command)
        plant.advance(1.0 / rate)
    return map(np.array, zip(*rows, strict=True))


def check(rate, times, positions, velocities):
    """Return the states, and their velocities and errors as arrays."""
    update = estimator(rate).update
    states = [update(*row) for row in zip(positions, velocities, times, strict=True)]
    return states, *(np.array([state[field] for state in states]) for field in (1, 2))


def quantised(positions):
    return COUNT * np.round(positions / COUNT)


@RATES
@pytest.mark.parametrize("lag", [0.0, 0.02, 0.15])
def test_clean_states_pass_bit_for_bit_with_no_error(rate, lag):
    times, positions, velocities = motion(rate, lag)
    states, seen, errors = check(rate, times, positions, velocities)
    assert np.array_equal(seen, velocities) and not errors.any()
    assert np.array_equal([state.position for state in states], positions)
    assert not any(state.finding or state.fault or state.missing for state in states)


@RATES
def test_noise_coarse_encoders_and_late_stamps_are_no_contradiction(rate):
    times, positions, velocities = motion(rate)
    random = np.random.default_rng(1)
    noisy = velocities + random.normal(0.0, 0.05, velocities.shape)
    late = np.maximum.accumulate(times + random.uniform(0.0, 0.008, len(times))) + 1e-5 * times
    assert np.array_equal(check(rate, late, quantised(positions), noisy)[1], noisy)


@RATES
def test_the_error_is_three_deviations_of_the_noise_and_a_resting_arm_stays_believed(rate):
    random = np.random.default_rng(2)
    positions, velocities = random.normal(0.0, [[[1e-4]], [[0.05]]], (2, 3000, 6))
    _, seen, errors = check(rate, np.arange(3000) / rate, positions, velocities)
    assert np.array_equal(seen, velocities)
    assert np.median(errors) == pytest.approx(0.15, rel=0.1)
    assert np.mean(np.abs(seen) > errors, where=np.arange(3000)[:, None] > 100) < 0.02


@RATES
@pytest.mark.parametrize("scale", [0.0, -1.0, 0.5, 2.0, 180.0 / math.pi])
def test_wrong_velocities_are_replaced_and_named(rate, scale):
    times, positions, velocities = motion(rate)
    states, seen, _ = check(rate, times, positions, velocities * [1, 1, 1, 1, scale, 1])
    assert np.array_equal(seen[:, :4], velocities[:, :4])
    assert all(state.replaced == ("joint_5",) for state in states[round(0.3 * rate) :])
    assert "joint_5" in states[-1].finding
    assert np.abs(seen - velocities)[times > 0.3].max() < 0.2


@RATES
@pytest.mark.parametrize("scale", [0.0, -1.0])
def test_velocities_that_fail_at_speed_are_replaced_at_once_and_believed_once_mended(rate, scale):
    times = np.arange(3 * rate) / rate
    true = np.tile(2.0 * np.eye(6)[5], (len(times), 1))
    broken = (times >= 0.5) & (times < 1.0)
    reported = true * np.where(broken, scale, 1.0)[:, None]
    states, seen, _ = check(rate, times, true * (times[:, None] - 1.5), reported)
    assert seen == pytest.approx(true, abs=1e-6)
    assert states[round(0.9 * rate)].replaced and not states[-1].replaced


@RATES
def test_missing_velocities_are_estimated_from_a_coarse_encoder(rate):
    times, positions, velocities = motion(rate)
    states, seen, _ = check(rate, times, quantised(positions), [None] * len(times))
    assert not states[0].settled and not seen[0].any()
    assert states[-1].settled and states[-1].missing == tuple(JOINTS)
    wrong = np.abs(seen - velocities)[times > 0.1]
    assert np.sqrt(np.mean(wrong**2)) < 0.06 and wrong.max() < 0.25


@RATES
def test_the_error_of_an_estimate_covers_the_encoders_noise(rate):
    times, speeds = np.arange(3 * rate) / rate, np.array([0.002, 0.02, 0.1, 0.23, 0.4, 0.55])
    _, seen, errors = check(rate, times, quantised(np.outer(times, speeds)), [None] * len(times))
    wrong = np.abs(seen - speeds)[times > 0.5]
    assert np.mean(wrong > errors[times > 0.5] + 0.003) < 0.01 and errors.mean() < 0.2


@pytest.mark.parametrize("step", [0.0, 0.01, -0.01, 1.0])
def test_unrelated_states_pass_unchanged(step):
    positions, velocities = np.random.default_rng(3).uniform(-2.0, 2.0, (2, 300, 6))
    states, seen, errors = check(100, step * np.arange(300), positions, velocities)
    assert np.array_equal(seen, velocities) and not errors.any()
    assert np.array_equal([state.position for state in states], positions)


def test_a_repeated_state_and_a_displaced_resting_arm_pass_unchanged():
    times, ones = np.arange(100) / 100, np.ones((100, 6))
    assert np.array_equal(check(100, times, ones, ones)[1], ones)
    assert not check(100, times, 0.05 * ones * (times[:, None] > 0.5), 0 * ones)[1].any()


def test_time_that_stands_still_counts_as_a_period_for_an_estimate():
    update = estimator().update
    for tick in range(10):
        state = update(np.full(6, 0.01 * tick), None, 0.0)
    assert state.velocity == pytest.approx(np.ones(6))
    assert np.array_equal(update(state.position, None, 0.0).velocity, state.velocity)


def test_a_wrap_that_is_seen_to_happen_is_put_right():
    times = np.arange(100) / 100
    true = np.outer(3.0 + times, np.eye(6)[5])
    states, seen, _ = check(100, times, (true + math.pi) % math.tau - math.pi, [None] * 100)
    assert states[-1].position == pytest.approx(true[-1]) and seen[-1, 5] == pytest.approx(1.0)


@pytest.mark.parametrize("position", [math.tau - 0.5, 45.0, -90.0])
def test_a_position_far_outside_the_urdfs_range_is_a_fault(position):
    update, rest = estimator().update, np.zeros(6)
    assert "'joint_2' is at" in update(position * np.eye(6)[1], rest, 0.0).fault
    assert not update(rest, rest, 0.01).fault


def test_a_position_outside_narrowed_limits_is_none():
    update = estimator(limits={"lower": -0.1, "upper": 0.1}).update
    assert not update(np.ones(6), np.zeros(6), 0.0).fault


def approach_the_ball(report, filtered=True):
    """Return the least clearance, and the last result, of a slow servo that rushes at the ball."""
    servo = {"time_constant": 0.15, "delay": 0.02}
    safety = SafetyFilter.from_urdf(
        ARM["urdf"], ARM | {"servo": servo, "obstacles": {"ball": BALL}}
    )
    plant, path = (
        LagPlant(safety.robot, HOME - [1, 0, 0, 0, 0, 0], delay=0.02, time_constant=0.15),
        [],
    )
    for _ in range(150):
        wish = [3.0, 0, 0, 0, 0, 0]
        result = safety.step(*report(plant.position, plant.velocity), wish, plant.time)
        plant.send(result.command if filtered else wish)
        path += plant.advance(0.01)
    judge = ContactJudge(safety.robot, safety.parameters.obstacles)
    return judge.sweep(*map(np.array, zip(*path, strict=True))).clearance, result


@pytest.mark.parametrize("scale", [0.0, -1.0, 0.3])
def test_the_filter_keeps_its_margin_and_names_wrong_velocities(scale, caplog):
    clearance, result = approach_the_ball(lambda q, dq: (q, scale * dq))
    assert clearance > 0.018 and "contradict the positions" in result.detail
    assert "joint_1" in caplog.text


def test_the_filter_needs_no_velocities_where_the_unfiltered_arm_touches():
    clearance, result = approach_the_ball(lambda q, _: (quantised(q), None))
    assert clearance > 0.018 and not result.detail
    assert approach_the_ball(lambda q, dq: (q, dq), filtered=False)[0] <= 0.0


def test_degrees_stop_the_filter():
    _, result = approach_the_ball(lambda q, dq: (np.degrees(q), np.degrees(dq)))
    assert result.status == "invalid_state" and not result.command.any()
