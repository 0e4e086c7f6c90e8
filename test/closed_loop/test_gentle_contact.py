"""A link that may touch an obstacle arrives with no more than its `contact_energy`."""

import numpy as np
import pytest
from support.rig import Rig, tip_at

from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.sim.loop import simulate
from testbed.robots import PANDA, UR5

RADIUS = 0.04


def arrival(arm, plant, mass, **table):
    """Send a ball at a table at 0.5 m/s. Return its energy of approach and speed as it touches."""
    x, y, height = tip_at(arm, arm.home) - [0.0, 0.0, 0.4]
    ball = {"type": "sphere", "radius": RADIUS, "link": arm.tip, "mass": mass}
    table |= {"type": "box", "position": [x + 0.4, y, height - 0.05], "size": [1, 1, 0.1]}
    rig = Rig(
        arm,
        plant,
        attachments={"ball": ball | {"position": [0, 0, 0.1]}},
        obstacles={"table": table | {"allowed_links": ["ball"]}},
    )
    down = rig.tip_mover(lambda tip, t: np.array([0.0, 0.0, -0.5]))
    trace = simulate(rig.safety, rig.plant(), down, 2.0).trace
    gaps = [rig.robot.frame_position(q, "ball")[2] - RADIUS - height for q in trace.position]
    touch = np.flatnonzero(np.less_equal(gaps, 0.0))[0]
    assert "infeasible" not in trace.status[:touch]
    position, velocity = trace.position[touch], trace.velocity[touch]
    normal = rig.robot.frame_jacobian(position, "ball")[2]
    mobility = normal @ np.linalg.solve(rig.robot.inertia(position), normal)
    return 0.5 * (normal @ velocity) ** 2 / mobility, -normal @ velocity


@pytest.mark.parametrize(("arm", "plant"), [(PANDA, "servo"), (PANDA, "lag"), (UR5, "lag")])
def test_a_tool_touches_gently_and_a_heavier_one_more_slowly(arm, plant):
    light, heavy = (arrival(arm, plant, mass, contact_energy=0.05) for mass in (0.0, 3.0))
    assert 0.01 < light[0] < 0.06
    assert 0.01 < heavy[0] < 0.06
    assert heavy[1] < 0.95 * light[1]
    assert arrival(arm, plant, 3.0)[0] > 0.3


def test_a_contact_energy_needs_links_to_arrive_with_it():
    wall = {"type": "plane", "position": [2, 0, 0], "normal": [-1, 0, 0], "contact_energy": 0.05}
    with pytest.raises(ParameterError, match="no 'allowed_links'"):
        Rig(PANDA, obstacles={"wall": wall})
