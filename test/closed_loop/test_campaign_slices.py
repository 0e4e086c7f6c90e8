"""The first episodes of each campaign, and checks that a campaign can fail."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cbf_safety_filter.sim.plants import ServoPlant
from testbed.campaign.episodes import Campaign
from testbed.campaign.outcomes import run_episode
from testbed.campaign.summary import is_frozen
from testbed.mujoco_plant import MujocoPlant
from testbed.robots import PANDA, UR5


@pytest.mark.parametrize(
    ("campaign", "count"), [(Campaign(), 24), (Campaign(mujoco=True), 10)], ids=["own", "mujoco"]
)
def test_a_slice_has_no_violation(campaign, count):
    outcomes = [run_episode(campaign, number) for number in range(count)]
    assert {o.number: o.violations for o in outcomes if o.violations} == {}
    assert sum(bool(o.twin_violations) for o in outcomes) >= 0.8 * count
    assert not is_frozen(outcomes)
    assert is_frozen([replace(o, travel=0.01) for o in outcomes])
    assert run_episode(campaign, 3) == outcomes[3]


@pytest.mark.parametrize(
    "number",
    [5, 14, 89],
    ids=["a slow servo overshoots", "capsules wedge a shoulder", "other joints drag one along"],
)
def test_a_hard_mujoco_episode_has_no_violation(number):
    outcome = run_episode(Campaign(mujoco=True), number)
    assert outcome.violations == []
    assert outcome.twin_violations
    assert outcome.travel > 0.1 * outcome.twin_travel


def test_a_campaign_fails_on_a_filter_that_does_not_protect():
    command = [sys.executable, "-m", "benchmarks.campaign", "--episodes", "6", "--jobs", "1"]
    done = subprocess.run(
        [*command, "--set", "self_collision: false"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "self-contact" in done.stdout.splitlines()[0]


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
