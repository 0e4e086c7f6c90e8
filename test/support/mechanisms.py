"""Pinocchio models with a barrier, and a numerical QP, for holding `laws` against the paper."""

from dataclasses import dataclass

import numpy as np
import pinocchio as pin

from cbf_safety_filter import laws, qp
from cbf_safety_filter.resources import share_path

ALPHAS = {
    "number": 3.0,
    "cubic": lambda h: h + 2 * h**3,
    "saturating": lambda h: 5 * np.tanh(h),
    "root": np.cbrt,
}

BENT = np.array([0.3, 0.6, 0.0, 0.9, 0.0, 0.3])
"""A pose of the manipulator that is far from singular, and outside its sphere."""


def apply(alpha, h):
    return alpha(h) if callable(alpha) else alpha * h


def assert_solves_the_qp(solved):
    """Check (closed form, nominal, row, floor) against the solver, for row . u >= floor."""
    changed = []
    for command, nominal, row, floor in solved:
        free, length = np.full(len(nominal), np.inf), np.linalg.norm(row)
        numerical = qp.nearest_point(
            nominal, -free, free, row[None] / length, np.array([floor / length])
        )
        np.testing.assert_allclose(command, numerical.point, rtol=0, atol=1e-8)
        changed.append(not np.array_equal(command, nominal))
    assert 0.1 < np.mean(changed) < 0.9, "both branches of the closed form must be exercised"


@dataclass
class Mechanism:
    """A model, its actuation matrix, and the paper's sphere barrier on the origin of a frame."""

    model: pin.Model
    actuation: np.ndarray
    frame: int
    center: np.ndarray
    radius: float

    def __post_init__(self):
        self.data = self.model.createData()

    def random_state(self, random):
        step = random.uniform(-1.5, 1.5, self.model.nv)
        position = pin.integrate(self.model, pin.neutral(self.model), step)
        return position, random.uniform(-1.5, 1.5, self.model.nv)

    def point(self, position):
        pin.framesForwardKinematics(self.model, self.data, position)
        return self.data.oMf[self.frame].translation.copy()

    def point_jacobian(self, position):
        return pin.computeFrameJacobian(
            self.model, self.data, position, self.frame, pin.LOCAL_WORLD_ALIGNED
        )[:3]

    def barrier(self, position):
        offset = self.point(position) - self.center
        return offset @ offset - self.radius**2, 2 * offset @ self.point_jacobian(position)

    def terms(self, position, velocity):
        return laws.rigid_body_terms(self.model, position, velocity, self.actuation)

    def advance(self, position, velocity, control, step):
        """One midpoint step under `control(position, velocity)`, by Pinocchio's own dynamics."""

        def acceleration(q, dq):
            return pin.aba(self.model, self.data, q, dq, self.actuation @ control(q, dq)).copy()

        mean = velocity + 0.5 * step * acceleration(position, velocity)
        middle = pin.integrate(self.model, position, 0.5 * step * velocity)
        return (
            pin.integrate(self.model, position, step * mean),
            velocity + step * acceleration(middle, mean),
        )

    def motion(self, position, velocity, control, duration, step):
        """Yield the states of a simulation in which the control acts continuously."""
        for _ in range(round(duration / step)):
            position, velocity = self.advance(position, velocity, control, step)
            yield position, velocity

    def rate(self, quantity, position, velocity, control):
        """The central difference of `quantity(position, velocity)` along the motion."""
        after, before = (self.advance(position, velocity, control, t) for t in (1e-6, -1e-6))
        return (quantity(*after) - quantity(*before)) / 2e-6


def manipulator(inputs=6):
    """A 6-DOF arm whose inputs each drive all joints. With six of them, B is invertible."""
    model = pin.buildSampleModelManipulator()
    actuation = np.eye(6, inputs) + np.random.default_rng(0).uniform(-0.4, 0.4, (6, inputs))
    return Mechanism(model, actuation, model.nframes - 1, np.array([1.0, 0.3, 1.4]), 0.4)


def floating_humanoid():
    """A free-flying base with no actuator, so that positions and velocities differ in size."""
    model = pin.buildSampleModelHumanoid()
    hand = model.getFrameId("rarm_effector_body")
    return Mechanism(model, np.eye(model.nv)[:, 6:], hand, np.array([0.5, 0.5, 0.5]), 0.3)


def urdf_cart_pole():
    """The shipped cart-pole as Pinocchio reads it: the pole's angle is a cosine and a sine."""
    model = pin.buildModelFromUrdf(str(share_path("urdf/cart_pole.urdf")))
    mass = pin.SE3(np.eye(3), np.array([0.0, 0.0, -0.5]))
    frame = model.addFrame(pin.Frame("mass", 2, mass, pin.FrameType.OP_FRAME))
    return Mechanism(model, np.eye(2, 1), frame, np.array([0.7, 0.0, 0.6]), 0.2)
