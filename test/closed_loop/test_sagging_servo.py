"""A servo that does not carry the arm's weight sinks at G / K under a zero command."""

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, by_name, constant, plane_at, tip_at

from testbed.robots import PANDA, UR5


@pytest.mark.parametrize("mode", ["energy", "total_energy"])
@pytest.mark.parametrize("push", [0.0, 1.0])
@pytest.mark.parametrize("arm", [DEMO_ARM, UR5, PANDA], ids=by_name)
def test_the_arm_does_not_sink_into_the_table(arm, push, mode):
    tip = tip_at(arm, arm.home)
    table = {"type": "box", "position": [*tip[:2], tip[2] - 0.25], "size": [0.5, 0.6, 0.2]}
    gain = np.array(arm.gain) * 200.0 / arm.gain[0]
    servo = {"gain": gain.tolist(), "gravity_compensated": False}
    rig = Rig(arm, "servo", servo, mode=mode, obstacles={"table": table})
    downwards = rig.tip_mover(lambda tip, t: [0.0, 0.0, -0.3]) if push else constant(0 * arm.home)
    run, twin = rig.twins(downwards, 6.0)
    rig.assert_only_the_twin_touches(run, twin, comes_within=0.06 if push else np.inf)


@pytest.mark.parametrize("weaker", [0.95, 0.8])
def test_a_servo_weaker_than_declared_does_not_sink_into_the_floor(weaker):
    floor = {"floor": plane_at(DEMO_ARM, (0.0, 0.0, 1.0), 0.0)}
    floor["floor"]["position"] = list(tip_at(DEMO_ARM, DEMO_ARM.home) - [0.0, 0.0, 0.12])
    floor["floor"]["allowed_links"] = ["link_1", "link_2", "link_3"]
    gain = np.array(DEMO_ARM.gain)
    rig, real = (
        Rig(DEMO_ARM, "servo", {"gain": list(k), "gravity_compensated": False}, obstacles=floor)
        for k in (gain, weaker * gain)
    )
    rig.plant = real.plant
    run, twin = rig.twins(lambda q, dq, t: rig.robot.gravity(q) / gain, 10.0)
    rig.assert_only_the_twin_touches(run, twin)


def test_without_a_state_the_command_is_zero():
    rig = Rig(DEMO_ARM, "servo", {"gravity_compensated": False})
    assert not rig.safety.stop(0.0).command.any()
