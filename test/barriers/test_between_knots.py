"""The samples answer for the whole of the stopping paths, and not only for the knots."""

import numpy as np
import pytest
from support.rig import Rig, by_name

from cbf_safety_filter.barriers.samples import ALLOWANCE
from testbed.campaign.scenes import draw_position
from testbed.robots import PANDA, SO101, UR5

MARGIN = 0.002


@pytest.mark.parametrize("arm", [UR5, PANDA, SO101], ids=by_name)
def test_no_point_of_a_path_is_much_nearer_than_its_nearest_sample(arm):
    safety = Rig(arm, "lag", margin=MARGIN, mode="kinematic", self_collision=False).safety
    barriers, robot, paths = safety.barriers, safety.robot, safety._actuation.prediction.paths
    random, dips = np.random.default_rng(0), 0
    shapes = [{"type": "sphere", "radius": 0.001}, {"type": "box", "size": [0.001, 0.002, 0.1]}]
    while dips < 8:
        position = draw_position(robot, random)
        velocity = random.uniform(-1.0, 1.0, len(position))
        tip = robot.frame_position(position + 0.08 * velocity, arm.tip)
        place = {"position": tip + random.normal(0, 0.04, 3), "rpy": random.uniform(-3, 3, 3)}
        safety.set_obstacle("it", shapes[dips % 2] | place)
        safety.reset()
        safety.step(position, velocity, velocity, 0.0)
        samples = barriers.samples.records[: barriers.samples.tally["found"][0]]
        sampled = samples["h"][samples["kind"] == 0].min()
        if not 0.0 < sampled < 0.02:
            continue
        nodes = np.split(paths.positions.copy(), paths.starts[1:-1])
        lines = [np.linspace(path[:-1], path[1:], 25).reshape(-1, len(position)) for path in nodes]
        least = min(map(barriers.clearance, np.vstack(lines))) - MARGIN - ALLOWANCE
        assert least >= sampled - max(0.0005, 0.25 * sampled) - 1e-5
        ends = min(barriers.clearance(end) for path in nodes for end in path[[0, -1]])
        dips += least < ends - MARGIN - ALLOWANCE - 0.002
