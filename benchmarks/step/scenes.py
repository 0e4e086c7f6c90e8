"""Build the cases: seeded clutter round an arm, and the spheres that stand for it in the peers."""

from itertools import product

import coal
import numpy as np
import pinocchio as pin

from benchmarks.step.case import SWING, Array, Case, Chain
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.sim.bodies import load_bodies
from cbf_safety_filter.sim.contact import ContactJudge
from testbed.robots import PANDA, UR5, Arm, side_by_side

JOINT_COUNTS = (6, 7, 14)

_SPHERES_A_JOINT = 3
_START_CLEARANCE = 0.08  # m


def build_case(joints: int, obstacles: int) -> Case:
    """Return the case. Its spheres are the first of those in any case with more."""
    arm = side_by_side(PANDA, 0.9) if joints == 14 else {6: UR5, 7: PANDA}[joints]
    robot = arm.robot()
    chain = _chain(robot)
    amplitude = np.where(np.array(chain.parents) < 0, SWING, np.resize([0.3, -0.2], joints))
    in_the_way = robot.frame_position(arm.home + 0.8 * amplitude, arm.tip)
    spheres = _clutter(arm, robot, in_the_way, obstacles)
    return Case(
        arm.urdf, arm.package_dirs, arm.joints, arm.gain, arm.home, amplitude, chain, spheres
    )


def _clutter(arm: Arm, robot: Robot, first: Array, count: int) -> Array:
    rng, judge = np.random.default_rng(0), ContactJudge(robot, {})
    spheres = [[*first, 0.05]]
    while len(spheres) < count:
        x, y, z, radius = rng.uniform([-0.9, -0.9, 0.0, 0.02], [0.9, 0.9, 1.1, 0.05])
        judge.set_obstacles({"it": Obstacle("sphere", (x, y, z), radius=radius)})
        if judge.clearance(arm.home) > _START_CLEARANCE:
            spheres.append([x, y, z, radius])
    return np.array(spheres)


def _chain(robot: Robot) -> Chain:
    model, bodies = robot.model, load_bodies(robot, {})
    ids = [model.getJointId(name) for name in robot.joint_names]
    rows = []
    for joint in ids:
        shapes = [(body.solid.exact, body.placement) for body in bodies if body.joint == joint]
        rows.append(_row_of_spheres(np.vstack([_corners(*shape) for shape in shapes])))
    return Chain(
        parents=[ids.index(model.parents[j]) if model.parents[j] else -1 for j in ids],
        placements=np.array([model.jointPlacements[j].homogeneous for j in ids]),
        axes=robot.axes[np.array(ids) - 1],
        centres=np.array([centres for centres, _ in rows]),
        radii=np.array([[radius] * _SPHERES_A_JOINT for _, radius in rows]),
        lower=robot.lower,
        upper=robot.upper,
        speed=robot.velocity_limit,
    )


def _corners(geometry: coal.CollisionGeometry, placement: pin.SE3) -> Array:
    geometry.computeLocalAABB()
    box = zip(geometry.aabb_local.min_, geometry.aabb_local.max_, strict=True)
    return np.array([placement.act(np.array(corner)) for corner in product(*box)])


def _row_of_spheres(points: Array) -> tuple[Array, float]:
    """Return centres along the longest edge of the points' box, and half its thickness."""
    low, edges = points.min(axis=0), np.ptp(points, axis=0)
    shares = np.full((_SPHERES_A_JOINT, 3), 0.5)
    shares[:, edges.argmax()] = (np.arange(_SPHERES_A_JOINT) + 0.5) / _SPHERES_A_JOINT
    return low + shares * edges, 0.5 * float(edges.min())
