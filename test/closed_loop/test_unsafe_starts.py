"""Started where it should not be, the arm goes no deeper and can be driven out."""

import numpy as np
import pytest
from support.rig import PLANTS, Rig, by_name, constant, first_joint, plane_at

from testbed.robots import PANDA, UR5

INTO = np.array([1.0, 0.0, 0.0])

pytestmark = [
    pytest.mark.parametrize("plant", PLANTS),
    pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name),
]
inside_or_touching = pytest.mark.parametrize("gap", [0.005, -0.01])


@inside_or_touching
def test_pushed_into_a_wall_it_goes_no_deeper(arm, plant, gap):
    rig = Rig(arm, plant, obstacles={"wall": plane_at(arm, -INTO, gap)})
    run, twin = rig.twins(rig.tip_mover(lambda tip, t: 0.2 * INTO), 2.0)
    assert rig.clearance(twin) < gap - 0.1
    assert rig.clearance(run) >= gap - 0.001
    assert run.trace.status[0] == "recovering"


@inside_or_touching
def test_it_is_driven_off_a_wall_without_a_jump(arm, plant, gap):
    rig = Rig(arm, plant, obstacles={"wall": plane_at(arm, -INTO, gap)})
    run, twin = rig.twins(rig.tip_mover(lambda tip, t: -0.1 * INTO * (t > 0.5)), 2.0)
    assert rig.clearance(run) >= gap - 0.001
    assert rig.judge.clearance(run.path[-1]) > 0.9 * rig.judge.clearance(twin.path[-1]) > 0.05
    assert np.abs(run.trace.command).max() <= 1.1 * np.abs(run.trace.nominal).max()


@pytest.mark.parametrize("side", [1.0, -1.0])
def test_past_a_limit_it_goes_no_further_and_can_be_driven_back(arm, plant, side):
    rig = Rig(arm, plant)
    limit = rig.robot.upper[0]  # the base joints' limits are symmetric
    start = arm.home + first_joint(arm, side * (limit + 0.02) - arm.home[0])
    outwards = first_joint(arm, side)
    run, twin = rig.twins(constant(outwards), 1.0, start)
    assert np.abs(run.path[:, 0]).max() <= limit + 0.02 + 1e-6 < np.abs(twin.path[:, 0]).max()
    assert run.trace.status[0] == "recovering"

    run, _ = rig.twins(constant(-0.3 * outwards), 1.0, start)
    assert abs(run.path[-1, 0]) < limit - 0.2
    assert np.abs(run.trace.command).max() <= 1.1 * 0.3
