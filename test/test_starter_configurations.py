"""config/ur.yaml and config/franka.yaml, on the UR5 and the Panda in simulation."""

import numpy as np
import pytest

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import LagPlant
from testbed.robots import PANDA, UR5


@pytest.mark.parametrize(("name", "arm"), [("ur", UR5), ("franka", PANDA)])
def test_keeps_the_arm_off_the_table(tmp_path, name, arm):
    text = share_path(f"config/{name}.yaml").read_text(encoding="utf-8")
    assert "NOT RUN ON HARDWARE" in text
    (tmp_path / "copy.yaml").write_text(text.replace("fr3_", "panda_"))
    safety = SafetyFilter.from_urdf(arm.urdf, tmp_path / "copy.yaml", arm.package_dirs)
    assert safety.command_names == list(arm.joints)

    lean = 0.5 * np.eye(len(arm.joints))[1]
    judge = ContactJudge(safety.robot, safety.parameters.obstacles)
    run, twin = (
        simulate(
            safety,
            LagPlant(safety.robot, arm.home, delay=0.02, time_constant=0.1),
            lambda *_: lean,
            4.0,
            filtered=filtered,
        )
        for filtered in (True, False)
    )
    assert run.trace.status[round(0.4 * safety.parameters.rate)] == "ok"
    assert judge.sweep(twin.times, twin.path).clearance <= 0.0
    assert 0.0 < judge.sweep(run.times, run.path).clearance < 0.1
