"""Links that can never leave an obstacle's margin, such as a shoulder just above its own table.

Inside a margin a link may go no deeper. Capsules are not as round as the housings that they cover,
so that rule would stop such a link from turning at all.
"""

import math
from collections.abc import Iterator

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.barrier_set import BarrierSet
from cbf_safety_filter.barriers.samples import ALLOWANCE
from cbf_safety_filter.geometry.solids import HALF_SPACE
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters

_POSES = 128


def free_mounted_links(robot: Robot, barriers: BarrierSet, parameters: Parameters) -> Iterator[str]:
    """Lower the margin of such links to half their usual gap, and yield a warning for each.

    A link that cannot move towards a plane at all is exempt from it. Only the obstacles of the
    parameters count.
    """
    obstacles = barriers.obstacles
    for (slot, index), gaps in _always_near(robot, barriers, parameters.shape_tolerance).items():
        solid, name, link = obstacles.solids[slot], obstacles.names[slot], barriers.links[index]
        if solid["speed"] > 0.0 or name not in parameters.obstacles:
            continue
        free = [gap for gap in gaps if gap > ALLOWANCE]
        if solid["kind"] == HALF_SPACE and _moves_along(robot, link, solid["rotation"][:, 2]):
            obstacles.margin_caps[slot, index] = -math.inf
        elif not free:
            yield (
                f"The capsules of {link} touch '{name}' in every pose, which may keep it from "
                f"moving. If the link itself cannot, add it to 'obstacles.{name}.allowed_links'."
            )
        elif (cap := max(float(np.median(free)) / 2 - ALLOWANCE, 0.0)) < barriers.margin:
            obstacles.margin_caps[slot, index] = cap
            yield (
                f"{link} is close to '{name}' in every pose, so its margin from it is lowered to "
                f"{cap * 1000:.0f} mm."
            )


def _always_near(
    robot: Robot, barriers: BarrierSet, within: float
) -> dict[tuple[int, int], list[float]]:
    """Return, by slot and link, the gaps of the pairs whose h is below `within` in every pose."""
    middle = np.clip(0.0, robot.lower, robot.upper)
    lower = np.where(np.isfinite(robot.lower), robot.lower, middle - math.pi)
    upper = np.where(np.isfinite(robot.upper), robot.upper, middle + math.pi)
    first, *others = np.random.default_rng(0).uniform(lower, upper, (_POSES, len(lower)))
    near = {pair: [gap] for pair, gap in barriers.obstacle_gaps(first, within).items()}
    for position in others:
        if not near:
            break
        gaps = barriers.obstacle_gaps(position, within)
        near = {pair: [*earlier, gaps[pair]] for pair, earlier in near.items() if pair in gaps}
    return near


def _moves_along(robot: Robot, link: str, normal: Array) -> bool:
    """Tell whether every joint that carries the link turns about `normal` or slides across it."""
    jacobian = pin.computeFrameJacobian(
        robot.model, robot.data, robot.offset, robot.frame_id(link), pin.LOCAL_WORLD_ALIGNED
    ).reshape(6, -1)
    rise, tilt = normal @ jacobian[:3], np.cross(normal, jacobian[3:].T)
    return bool(max(np.abs(rise).max(), np.abs(tilt).max()) < 1e-9)
