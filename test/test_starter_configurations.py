"""The starter files for real arms, on the UR5, the Panda and the SO-101 in simulation."""

import numpy as np
import pytest

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import LagPlant, PositionPlant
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
        return arm.home + travel * lean if takes_positions else lean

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
