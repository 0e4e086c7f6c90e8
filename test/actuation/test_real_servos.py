"""Motors that saturate, joints that drag each other, jerk limits, noise, and a late watchdog."""

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, constant, first_joint, plane_at

from cbf_safety_filter.actuation.braking import braking_of, load_warnings
from cbf_safety_filter.actuation.interface import State
from cbf_safety_filter.actuation.velocity import VelocityActuation
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.loop import simulate
from testbed.plants import MotorPlant
from testbed.robots import PANDA, UR5

STIFF = 20.0 * np.array(PANDA.gain)


def loaded_panda(mass, **parameters):
    load = {"type": "sphere", "radius": 0.03, "link": PANDA.tip, "mass": mass}
    servo = {"gain": STIFF, "rotor_inertia": 0.1}
    return Rig(PANDA, servo=servo, attachments={"load": load}, srdf=PANDA.srdf, **parameters)


def past_limits(robot, run):
    return max((run.path - robot.upper).max(), (robot.lower - run.path).max())


def test_a_stop_is_planned_within_the_motors_efforts():
    """The twin's filter is told of motors so strong that only the acceleration limit counts."""
    efforts = np.array([15.0, 87, 87, 87, 12, 12, 12])
    outstretched = np.array([-1.5, 0.8, 0.0, -0.6, 0.0, 1.6, 0.8])
    excess = []
    for told in (efforts, 1e4):
        rig = loaded_panda(3.0, limits={"effort": told}, alpha_e=50.0)
        plant = MotorPlant(rig.robot, outstretched, delay=0.02, gain=STIFF, effort_limit=efforts)
        run = simulate(rig.safety, plant, constant(first_joint(PANDA, 2.1)), 4.5)
        excess.append(past_limits(rig.robot, run))
    assert -0.02 < excess[0] < 0.0 < excess[1]


def test_the_joint_that_limits_the_braking_is_named_and_an_overload_is_warned_of():
    light, heavy = (loaded_panda(mass).robot for mass in (0.0, 12.0))
    assert list(load_warnings(light)) == []
    assert any("'panda_joint2' needs up to" in warning for warning in load_warnings(heavy))
    assert braking_of(light).limited_by[6] == -1
    braking = braking_of(heavy)
    assert braking.limited_by[0] >= 0
    assert braking.deceleration[0] < braking_of(light).deceleration[0] <= 10.0


@pytest.mark.parametrize("declared", ["lag", "nothing"])
def test_a_joint_at_its_limit_is_not_dragged_across_by_the_others(declared):
    robot = PANDA.robot(servo={"rotor_inertia": 0.1})
    poses = np.random.default_rng(0).uniform(robot.lower, robot.upper, (300, 7))
    gain = np.max([np.diag(robot.inertia(pose)) for pose in poses], axis=0) / 0.15
    lag = {"time_constant": 0.15 if declared == "lag" else ()}
    rig = Rig(PANDA, "lag", lag, self_collision=False)
    start = np.array([0.0, 0.0, 0.0, robot.upper[3] - 0.012, 0.0, 1.5, 0.0])

    def swing(position, velocity, t):
        return np.eye(7)[1] * 2.0 * np.sign(np.cos(4.0 * t))

    run, twin = (
        simulate(rig.safety, MotorPlant(robot, start, None, 0.02, gain=gain), swing, 3, filtered=on)
        for on in (True, False)
    )
    assert past_limits(robot, run) < 0.0 < (twin.path[:, 3] - robot.upper[3]).max()
    assert np.ptp(run.path[:, 1]) > 0.3


@pytest.mark.parametrize(("rate", "jerk"), [(1000, 5000.0), (100, 200.0)])
def test_commands_keep_the_jerk_limit_over_the_fixed_period_whatever_the_clock_says(rate, jerk):
    wall = {"wall": plane_at(DEMO_ARM, (0, -1, 0), 0.15)}
    rig = Rig(DEMO_ARM, "lag", rate=rate, limits={"jerk": jerk}, obstacles=wall)
    plant, rng, commands, gaps = rig.plant(), np.random.default_rng(0), [np.zeros(6)] * 2, []
    for tick in range(round(2.5 * rate)):
        t = (tick + rng.uniform(-0.3, 0.3)) / rate
        nominal = first_joint(DEMO_ARM, 2.0) + 0.5 * np.sign(np.sin(9.0 * t + np.arange(6)))
        state = plant.position, plant.velocity
        result = rig.safety.step(*state, nominal, t) if t < 1.5 else rig.safety.stop(t, *state)
        commands.append(result.command)
        plant.send(result.command)
        plant.advance(1.0 / rate)
        if tick % (rate // 100) == 0:
            gaps.append(rig.judge.clearance(plant.position))
    assert 0.5 * jerk < np.abs(np.diff(commands, 2, axis=0)).max() * rate**2 <= jerk * (1 + 1e-6)
    assert np.abs(np.diff(commands, axis=0)).max() * rate <= 10.0 * (1 + 1e-9)
    assert not commands[-1].any()
    assert 0.0 < min(gaps) < 0.06
    assert rig.clearance(rig.twins(constant(first_joint(DEMO_ARM, 2.0)), 0.4)[1]) <= 0.0


def test_a_smooth_nominal_passes_a_jerk_limit_unchanged():
    rig = Rig(DEMO_ARM, "lag", limits={"jerk": 200.0})
    run, _ = rig.twins(lambda q, dq, t: np.full(6, 0.1 * (1.0 - np.cos(6.0 * t))), 1.0)
    assert np.array_equal(run.trace.command, run.trace.nominal)


def test_a_last_command_that_stands_for_the_takeover_time_touches_nothing():
    """The filter dies at each moment of an approach in turn, and zeros follow 0.3 s later."""
    wall, least = {"wall": plane_at(UR5, (0, -1, 0), 0.3)}, []
    for takeover in (0.3, 0.0):
        servo = {"time_constant": 0.02, "takeover": takeover}
        rig = Rig(UR5, "lag", servo, obstacles=wall, alpha=30.0, keep_direction=True)
        run = simulate(rig.safety, rig.plant(), constant(first_joint(UR5, 3.0)), 3.0)
        assert rig.clearance(run) < 0.03
        # A lag comes to rest at the integral of its commands.
        commands = run.trace.command
        rests = UR5.home + 0.01 * np.cumsum(commands, axis=0) + 0.3 * commands
        least.append(min(map(rig.judge.clearance, rests)))
    assert least[0] > 0.0 >= least[1]


def test_noisy_velocities_at_rest_against_a_wall_are_no_fault():
    rig = Rig(UR5, "lag", {"time_constant": 0.15}, obstacles={"w": plane_at(UR5, (0, -1, 0), 0.1)})
    rng = np.random.default_rng(0)

    def sensor(position, velocity):
        return position + rng.normal(0.0, 1e-4, 6), velocity + rng.normal(0.0, 0.05, 6)

    def nominal(position, velocity, t):
        return 2.0 * (UR5.home + first_joint(UR5, 0.8) - position)

    run, twin = rig.twins(nominal, 6.0, sensor=sensor)
    rig.assert_only_the_twin_touches(run, twin)
    assert np.mean(np.array(run.trace.status[200:]) == "infeasible") < 0.01


@pytest.mark.parametrize("inside", [0.001, -0.02])
def test_a_joint_inside_its_margin_is_not_led_out_while_others_move(inside):
    rig = Rig(DEMO_ARM, "lag", {"time_constant": 0.02}, self_collision=False)
    start = DEMO_ARM.home
    start[5] = rig.robot.upper[5] - inside
    run, _ = rig.twins(constant(first_joint(DEMO_ARM, 0.3)), 1.0, start)
    assert np.ptp(run.path[:, 5]) < 0.002, "it gives way by what the base could drag it, no more"
    assert np.ptp(run.path[:, 0]) > 0.25


def test_noisy_positions_do_not_ratchet_the_arm_through_its_margin():
    wall = {"wall": plane_at(DEMO_ARM, (0, -1, 0), 0.02)}
    rig = Rig(DEMO_ARM, "lag", obstacles=wall, keep_direction=True)
    rng = np.random.default_rng(0)

    def sensor(position, velocity):
        return position + rng.uniform(-0.0015, 0.0015, 6), velocity

    run, twin = rig.twins(constant(first_joint(DEMO_ARM, 0.2)), 20.0, sensor=sensor)
    assert rig.judge.clearance(twin.path[200]) <= 0.0
    assert rig.judge.clearance(run.path[-1]) > 0.005


def test_a_little_more_speed_never_makes_a_much_longer_stop():
    """A stop that is planned for its weakest pose finds weaker ones as it grows, and runs away."""
    values = {
        "servo": {"time_constant": 0.04, "delay": 0.0},
        "limits": {"acceleration": 20.0},
        "attachments": {"load": {"type": "sphere", "radius": 0.03, "link": PANDA.tip, "mass": 3}},
    }
    robot, rng = PANDA.robot(**values), np.random.default_rng(0)
    actuation, growth = VelocityActuation(robot, load_parameters(values)), []
    for _ in range(1000):
        pose, speeds = rng.uniform(robot.lower, robot.upper), rng.uniform(-2.0, 2.0, 7)
        lengths = []
        for factor in (1.0, 1.01):
            actuation.reset()
            actuation.predict(State(pose, factor * speeds, 0.0, np.zeros(7)))
            lengths.append(np.linalg.norm(actuation.prediction.paths.positions[1] - pose))
        growth.append(lengths[1] / lengths[0])
    assert max(growth) < 1.3
