"""A servo that does not carry the arm's weight sinks at G / K under a zero command."""

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, by_name, constant, tip_at

from benchmarks.robots import PANDA, UR5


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
