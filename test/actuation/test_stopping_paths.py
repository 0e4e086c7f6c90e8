"""The predicted stop, against the simulated plants."""

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, constant, first_joint

from cbf_safety_filter.sim.loop import simulate


@pytest.mark.parametrize("plant", ["servo", "lag"])
def test_the_stopping_distance_is_what_the_arm_needs(plant):
    """Approaching a limit with no gentle phase, the arm brakes one stopping distance short."""
    rig = Rig(DEMO_ARM, plant, {"safety_factor": 1.0}, alpha=1000.0, self_collision=False)
    start, limit = np.zeros(6), rig.robot.upper[0]
    speed = first_joint(DEMO_ARM, rig.robot.velocity_limit[0])
    run = simulate(rig.safety, rig.plant(start, speed), constant(speed), 3.0)
    braking = np.flatnonzero(run.trace.command[:, 0] < speed[0] - 0.01)[0]
    needed = rig.safety.stopping_distance()[0]
    assert needed <= limit - run.trace.position[braking, 0] < 1.5 * needed
    assert limit - 0.02 < run.path[:, 0].max() <= limit


@pytest.mark.parametrize(("factor", "holds"), [(1.0, False), (3.0, True)])
def test_the_safety_factor_covers_a_slower_servo(factor, holds):
    rig = Rig(DEMO_ARM, "lag", {"safety_factor": factor}, alpha=50.0)
    slower = Rig(DEMO_ARM, "lag", {"time_constant": 0.24}).plant()
    run = simulate(rig.safety, slower, constant(first_joint(DEMO_ARM, 2.5)), 3.0)
    assert (run.path[:, 0].max() <= rig.robot.upper[0]) == holds
