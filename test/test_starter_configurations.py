"""The starter files for real arms, on the UR5, the Panda and the SO-101 in simulation."""

import numpy as np
import pytest
import yaml

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import LagPlant, PositionPlant
from cbf_safety_filter.supervision.supervisor import Supervisor
from testbed.robots import PANDA, SO101, UR5


@pytest.mark.parametrize(
    ("name", "arm"), [("ur", UR5), ("franka", PANDA), ("ur_position", UR5), ("so101", SO101)]
)
def test_keeps_the_arm_off_the_table(tmp_path, name, arm):
    text = share_path(f"config/{name}.yaml").read_text(encoding="utf-8")
    assert "NOT RUN ON HARDWARE" in text
    (tmp_path / "copy.yaml").write_text(text.replace("fr3_", "panda_"))
    safety = SafetyFilter.from_urdf(arm.urdf, tmp_path / "copy.yaml", arm.package_dirs)
    assert safety.command_names == list(arm.joints)

    lean = 0.5 * np.eye(len(arm.joints))[1]
    takes_positions = safety.parameters.command_interface == "position"
    plant = PositionPlant if takes_positions else LagPlant
    lag = safety.parameters.servo.time_constant[0] / 1.5

    def nominal(position, velocity, t):
        travel = 0.9 * (t + 0.2 * np.expm1(-t / 0.2))  # sets off within the limits
        return arm.home + travel * lean if takes_positions else 0.9 * lean

    judge = ContactJudge(safety.robot, safety.parameters.obstacles)
    run, twin = (
        simulate(
            safety,
            plant(safety.robot, arm.home, delay=0.02, time_constant=lag),
            nominal,
            4.0,
            filtered=filtered,
        )
        for filtered in (True, False)
    )
    assert run.trace.status[round(0.4 * safety.parameters.rate)] == "ok"
    assert judge.sweep(twin.times, twin.path).clearance <= 0.0
    assert 0.0 < judge.sweep(run.times, run.path).clearance < 0.1


def as_an_fr3_sees_it(**limits):
    """Return the command in force at each of its cycles, and joint 2's distance from its limit.

    States are late by 0.3 ms in the mean, and the node now and then stands still for up to 30 ms.
    Commands take up to 1 ms. The nominal flips, falls silent, and runs joint 2 into its limit.
    """
    text = share_path("config/franka.yaml").read_text(encoding="utf-8").replace("fr3_", "panda_")
    parameters = yaml.safe_load(text)["/**"]["ros__parameters"]
    parameters["limits"] |= limits
    parameters |= {"obstacles": {}, "self_collision": False}
    safety = SafetyFilter.from_urdf(PANDA.urdf, parameters, PANDA.package_dirs)
    supervisor, random = Supervisor(safety), np.random.default_rng(0)
    plant = LagPlant(safety.robot, PANDA.home, time_constant=0.01)
    arrivals, seen, free, command = [], [], 0.0, np.zeros(7)
    for cycle in range(5000):
        t = cycle / 1000
        while arrivals and arrivals[0][0] <= t:
            command = arrivals.pop(0)[1]
        seen.append((command, plant.position))
        if cycle % 170 == 0:
            wish = random.choice([-3.0, 0.0, 3.0], 7)
            wish[1] = -3.0
        now = max(free, t + random.exponential(0.0003))
        if not 500 < cycle < 900:
            supervisor.nominal.read(wish, now)
        supervisor.read_state(PANDA.joints, plant.position, plant.velocity, 1.0 + t, now)
        if now < t + 0.001:  # else the next state is read with this one
            if (sent := supervisor.poll(now)) is not None:
                after = arrivals[-1][0] if arrivals else 0.0
                arrivals.append((max(after, now + random.uniform(0.0, 0.001)), sent))
            free = now + 0.0002 + (random.random() < 0.01) * random.uniform(0.0, 0.03)
        plant.send(command)
        plant.advance(0.001)
    commands, positions = map(np.array, zip(*seen, strict=True))
    return commands, positions[:, 1] - safety.robot.lower[1]


@pytest.mark.parametrize("limits", [{}, {"velocity": 2.0}], ids=["as shipped", "at speed"])
def test_the_franka_file_keeps_within_an_fr3s_checks_under_jitter(limits):
    commands, room = as_an_fr3_sees_it(**limits)
    assert 1.5 < np.abs(np.diff(commands, 1, axis=0)).max() / 1e-3 <= 10.0
    assert np.abs(np.diff(commands, 2, axis=0)).max() / 1e-6 <= 5000.0
    # Of the FR3's speed limits near a joint limit, joint 2's asks for the earliest braking.
    allowed = np.maximum(np.sqrt(5.17 * (room + 0.008)) - 0.2, 0.0)
    assert (-commands[:, 1] <= allowed).all() and room.min() < 0.03


def test_the_fr3s_own_limits_would_not():
    commands, _ = as_an_fr3_sees_it(acceleration=10.0, jerk=5000.0)
    assert np.abs(np.diff(commands, 2, axis=0)).max() / 1e-6 > 5000.0
