"""Pink's collision barrier on the same arm of spheres as cbfpy's."""

from itertools import product

import coal
import numpy as np
import pink
import pinocchio as pin
from pink.barriers import SelfCollisionBarrier
from pink.tasks import PostureTask

from benchmarks.step.case import ALPHA, FLOOR, MARGIN, RATE, Array, Case, Chain, Step

_NEAREST_PAIRS = 20  # Pink makes rows for only this many, which is its way to cope with clutter


def build(case: Case, solver: str) -> Step:
    """Return Pink's differential IK, whose one task is to be where the nominal leads."""
    model, shapes = _model(case.chain), _shapes(case)
    configuration = pink.Configuration(model, model.createData(), case.home, collision_model=shapes)
    task = PostureTask(cost=1.0)
    barrier = SelfCollisionBarrier(_NEAREST_PAIRS, ALPHA, safe_displacement_gain=0.0, d_min=MARGIN)

    def step(position: Array, velocity: Array, nominal: Array, t: float) -> Array:
        configuration.update(position)
        task.set_target(position + nominal / RATE)
        try:
            return pink.solve_ik(
                configuration, [task], 1.0 / RATE, solver, barriers=[barrier], safety_break=False
            )
        except pink.exceptions.NoSolutionFound:
            return np.zeros_like(nominal)

    return step


def _model(chain: Chain) -> pin.Model:
    model = pin.Model()
    for joint, parent in enumerate(chain.parents):
        limits = np.array(
            [[np.inf], *(x[[joint]] for x in (chain.speed, chain.lower, chain.upper))]
        )
        kind = pin.JointModelRevoluteUnaligned(chain.axes[joint])
        model.addJoint(parent + 1, kind, pin.SE3(chain.placements[joint]), f"joint{joint}", *limits)
    return model


def _shapes(case: Case) -> pin.GeometryModel:
    shapes, chain = pin.GeometryModel(), case.chain

    def add(joint: int, centre: Array, shape: coal.CollisionGeometry) -> int:
        name, pose = f"shape{shapes.ngeoms}", pin.SE3(np.eye(3), centre)
        return shapes.addGeometryObject(pin.GeometryObject(name, joint, pose, shape))

    arm = [
        add(joint + 1, chain.centres[joint, k], coal.Sphere(radius))
        for (joint, k), radius in np.ndenumerate(chain.radii)
    ]
    world = [add(0, sphere[:3], coal.Sphere(sphere[3])) for sphere in case.obstacles]
    world.append(add(0, np.zeros(3), coal.Halfspace(np.array([0.0, 0.0, 1.0]), FLOOR)))
    for pair in product(arm, world):
        shapes.collisionPairs.append(pin.CollisionPair(*pair))  # addCollisionPair is quadratic
    return shapes
