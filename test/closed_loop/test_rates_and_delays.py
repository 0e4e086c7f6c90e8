"""The demo arm keeps clear at real control rates and delays."""

import pytest
from support.rig import DEMO_ARM, Rig, constant, first_joint, plane_at, sphere, tip_at

pytestmark = [
    pytest.mark.parametrize("plant", ["servo", "ideal"]),
    pytest.mark.parametrize("delay", [0.0, 0.0135, 0.03]),
    pytest.mark.parametrize("rate", [100, 500, 1000]),
]


def test_starting_at_speed(rate, delay, plant):
    ball = sphere(tip_at(DEMO_ARM, DEMO_ARM.home + first_joint(DEMO_ARM, 1.2)), 0.15)
    rig = Rig(DEMO_ARM, plant, {"delay": delay}, rate=rate, obstacles={"ball": ball})
    swing = first_joint(DEMO_ARM, 2.5)
    rig.assert_only_the_twin_touches(*rig.twins(constant(swing), 1.0, velocity=swing))


def test_starting_at_rest_beside_the_obstacle(rate, delay, plant):
    wall = plane_at(DEMO_ARM, (-1.0, 0.0, 0.0), 0.025)
    rig = Rig(DEMO_ARM, plant, {"delay": delay}, rate=rate, obstacles={"wall": wall})
    lunge = rig.robot.velocity_limit * [0.0, 1.0, -1.0, 0.0, -1.0, 0.0]
    rig.assert_only_the_twin_touches(*rig.twins(constant(lunge), 0.5), comes_within=0.024)
