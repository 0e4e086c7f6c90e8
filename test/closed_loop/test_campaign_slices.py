"""The first episodes of each campaign, and checks that a campaign can fail."""

import copy
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import ServoPlant
from testbed.campaign.episodes import KINDS, Campaign, draw_episode
from testbed.campaign.outcomes import command_excesses, run_episode, take_over
from testbed.campaign.summary import is_frozen
from testbed.mujoco_plant import MujocoPlant
from testbed.robots import PANDA, UR5

CAMPAIGNS = {"mujoco": Campaign(mujoco=True), "position": Campaign(position=True)}


@pytest.mark.parametrize("kind", [*KINDS, *CAMPAIGNS])
def test_a_slice_has_no_violation(kind):
    campaign, count = CAMPAIGNS.get(kind, Campaign()), 8 if kind in ("plain", *CAMPAIGNS) else 4
    numbers = [number for number in range(64) if campaign.kind(number) == kind][:count]
    outcomes = [run_episode(campaign, number) for number in numbers]
    assert {o.number: o.violations for o in outcomes if o.violations} == {}
    assert sum(bool(o.twin_violations) for o in outcomes) >= 0.8 * count
    assert not is_frozen(outcomes)
    assert is_frozen([replace(o, speed=0.002) for o in outcomes])


@pytest.mark.parametrize("number", [192, 308, 468], ids=["long steps", "jerk", "long lag"])
def test_a_setpoint_stays_safe_where_the_rows_are_least_exact(number):
    outcome = run_episode(CAMPAIGNS["position"], number)
    assert outcome.violations == []
    assert outcome.twin_violations


def test_the_watchdogs_ramp_keeps_saturated_motors_from_dragging_a_joint_past_its_limit():
    """A loaded Panda swings with one joint at its limit. The twin gets zeros at once."""
    episode, excess = draw_episode(Campaign(), 2277), {}
    safety = SafetyFilter.from_urdf(PANDA.urdf, episode.parameters, PANDA.package_dirs)
    plant = episode.new_plant()
    simulate(safety, plant, episode.nominal, episode.duration - 0.28)
    for _ in range(6):
        last = simulate(safety, plant, episode.nominal, 0.056).trace.command[-1]
        for command in (last, 0.0 * last):
            orphan = copy.deepcopy(plant, {id(plant.robot): plant.robot})
            path = [q for _, q in take_over(safety, orphan, command) + orphan.advance(0.5)]
            worst = np.maximum(plant.robot.lower - path, path - plant.robot.upper).max()
            excess[command.any()] = max(excess.get(command.any(), -np.inf), worst)
    assert excess[True] < 0.0 < excess[False]


def test_an_episode_is_the_same_whatever_ran_before_it():
    first, _, again = (run_episode(Campaign(), number) for number in (29, 25, 29))
    assert first == again


@pytest.mark.parametrize(
    ("number", "rate", "margin"),
    [(5, 500.0, 0.02), (14, 250.0, 0.01), (89, 125.0, 0.02)],
    ids=["a slow servo overshoots", "capsules wedge a shoulder", "other joints drag one along"],
)
def test_a_hard_mujoco_episode_has_no_violation(number, rate, margin):
    campaign = Campaign(mujoco=True, overrides={"rate": rate, "margin": margin})
    outcome = run_episode(campaign, number)
    assert outcome.violations == []
    assert outcome.twin_violations
    assert outcome.speed > 0.1 * outcome.twin_speed


def test_a_link_at_its_margin_is_not_dragged_through_it_by_joints_further_out():
    outcome = run_episode(Campaign(mujoco=True, overrides={"margin": 0.01}), 4)
    assert outcome.obstacle.clearance > 0.01
    assert "contact" in outcome.twin_violations


def run_unprotected(*arguments):
    command = [sys.executable, "-m", "benchmarks.campaign", "--set", "self_collision: false"]
    done = subprocess.run(
        [*command, *arguments], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 1, done.stderr
    return done.stdout


def test_a_campaign_fails_on_a_filter_that_does_not_protect_and_its_replay_says_how():
    text = run_unprotected("--kinds", "plain", "--episodes", "6", "--jobs", "1")
    number, violations = re.match(r"Velocities, episode (\d+) \(plain, \w+\): (.*)", text).groups()
    assert "self-contact" in violations
    assert re.search(r"panda_link5 / .*panda_hand\*", text)
    first, *_, last = run_unprotected("--replay", number).splitlines()
    assert first.endswith(violations)
    assert float(last.split()[3]) < 1.0  # mm between links, at the step of the first contact


def test_commands_are_differenced_over_the_fixed_period_from_rest():
    limits = {"acceleration": 10.0, "jerk": 500.0}
    episode = draw_episode(Campaign(overrides={"rate": 100.0, "limits": limits}), 0)
    commands = np.outer([0.04, 0.12, 0.24, 0.26], np.eye(6)[2])
    trace = SimpleNamespace(command=commands, time=np.array([0.0, 0.013, 0.02, 0.03]))
    found = command_excesses(episode, episode.new_plant().robot, trace)
    assert found["speed"].amount < 0.0
    assert found["acceleration"] == (pytest.approx(2.0), "elbow_joint", 0.02)
    assert found["jerk"] == (pytest.approx(500.0), "elbow_joint", 0.03)


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=lambda arm: arm.name)
def test_mujoco_agrees_with_the_servo_plant_until_its_masses_differ(arm):
    robot, gain = arm.robot(servo={"rotor_inertia": 0.1}), np.array(arm.gain)
    exact = np.ones(len(robot.link_names))
    plants = [
        ServoPlant(robot, arm.home, gain=gain),
        MujocoPlant(robot, arm.home, gain=gain, mass_factors=exact),
        MujocoPlant(robot, arm.home, gain=gain, mass_factors=exact, sag=True),
        MujocoPlant(robot, arm.home, gain=gain, mass_factors=1.2 * exact),
    ]
    for plant in plants:
        plant.send(robot.velocity_limit)
        plant.advance(0.4)
    errors = [np.abs(plant.position - plants[0].position).max() for plant in plants[1:]]
    assert max(errors[:2]) < 0.003 < 0.01 < errors[2]
