"""The robot as the filter sees it: kinematics and dynamics in the coordinates of its state."""

import math
import os
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import cached_property

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError, ParameterError, suggest
from cbf_safety_filter.model.description import Description, UrdfSource
from cbf_safety_filter.model.elements import Joint, pose
from cbf_safety_filter.model.grippers import gripper_joints
from cbf_safety_filter.model.inertia_bound import largest_inertia
from cbf_safety_filter.model.joints import find_leader, find_limits, select_joints
from cbf_safety_filter.model.rigid_bodies import build_model, check_attachment, solid_inertia
from cbf_safety_filter.parameters import Attachment, Parameters
from cbf_safety_filter.parameters.fields import per_joint

_SLIP = 0.75  # how alike two names are, by difflib
_LEAST_INERTIA = 1e-12  # kg m^2: rounding error, far below any real link's
_FRAME_INERTIA = 1e-6  # kg m^2 or kg: keeps D invertible where a joint moves nothing but frames


class Robot:
    """A URDF and the choice of joints that make up the state.

    `position` and `velocity` are in `joint_names` order. Pinocchio's `q` has a coordinate for
    every movable joint: `q[k] = offset[k] + multiplier[k] * position[source[k]]`, or `offset[k]`
    alone where `source[k]` is -1. Methods share `data`, so a Robot belongs to one thread.

    Attributes:
        joint_names: The state, n: the commanded joints, then the passive ones.
        command_names: The m commanded joints.
        other_joint_names: Movable joints that are neither in the state nor mimics.
        is_gripper: (n,) true for the joints of the state that move a gripper's fingers.
        link_names: Links, then attachments.
        attachments: Those of the parameters, as `attach` and `detach` have changed them.
        actuation: B (n, m).
        coupling: dq / dposition (nv, n).
        axes: (nv, 3) each joint's unit axis in its own frame.
        slides: (nv,) true for prismatic joints.
        lower, upper, velocity_limit, acceleration_limit, jerk_limit: (n,), infinite if none.
        effort_limit: (m,).
    """

    def __init__(self, description: Description, parameters: Parameters) -> None:
        self.description = description
        self.model, self._frames = build_model(description)
        self.link_names = list(self._frames)
        self.attachments: dict[str, Attachment] = {}
        self._bare_inertias = [inertia.copy() for inertia in self.model.inertias]
        self._spare_frames: list[int] = []
        for name, part in parameters.attachments.items():
            self.attach(name, part)
        self.command_names, passive = select_joints(description, parameters)
        self.joint_names = self.command_names + passive
        n, m = len(self.joint_names), len(self.command_names)
        self.actuation = np.eye(n, m)
        self.is_gripper = np.isin(self.joint_names, gripper_joints(description))

        joints = [description.joints[name] for name in list(self.model.names)[1:]]
        self.axes = np.array([joint.axis for joint in joints])
        self.slides = np.array([joint.type == "prismatic" for joint in joints])
        self.leaders = [find_leader(description, joint) for joint in joints]
        index = {name: i for i, name in enumerate(self.joint_names)}
        self.source = np.array([index.get(leader.joint, -1) for leader in self.leaders], np.int64)
        self.multiplier = np.array([leader.multiplier for leader in self.leaders])
        self.multiplier[self.source < 0] = 0.0
        self.offset = np.array([leader.offset for leader in self.leaders])
        self.coupling = self.multiplier[:, None] * (self.source[:, None] == np.arange(n))
        self.other_joint_names = [j.name for j in joints if not j.mimic and j.name not in index]
        self._followers = {
            name: [k for k, leader in enumerate(self.leaders) if leader.joint == name]
            for name in self.other_joint_names
        }

        limits = find_limits(description, parameters, self.joint_names, m)
        self.lower, self.upper = limits.lower, limits.upper
        self.velocity_limit, self.acceleration_limit = limits.velocity, limits.acceleration
        self.jerk_limit, self.effort_limit = limits.jerk, limits.effort
        self._warnings = [*parameters.warnings, *limits.warnings]

        rotors = per_joint(
            "servo.rotor_inertia", parameters.servo.rotor_inertia, self.command_names
        )
        by_name = dict(zip(self.command_names, rotors, strict=True))
        self.model.armature = np.array(
            [by_name.get(joint.name, 0.0) + self._frame_inertia(joint) for joint in joints]
        )
        self.data = self.model.createData()
        self._inertia = parameters.inertia

    @classmethod
    def load(
        cls,
        urdf: UrdfSource,
        parameters: Parameters,
        package_dirs: Iterable[str | os.PathLike[str]] = (),
    ) -> "Robot":
        """Read a URDF or xacro, from a path or from XML text. No mesh is opened or looked for."""
        if isinstance(package_dirs, str | os.PathLike):
            package_dirs = [package_dirs]
        folders = [*package_dirs, *parameters.package_dirs]
        return cls(Description.load(urdf, folders, parameters.xacro_args), parameters)

    @property
    def warnings(self) -> list[str]:
        """What the parameters and the description say that is not used as it stands."""
        return [*self._warnings, *self.description.warnings]

    def set_other_joints(self, positions: Mapping[str, float]) -> None:
        """Place joints outside the state. Other names, and non-finite values, are ignored."""
        for name, position in positions.items():
            for k in self._followers.get(name, ()):
                if math.isfinite(position):
                    self.offset[k] = self.leaders[k].offset + self.leaders[k].multiplier * position

    def configuration(self, position: Array) -> Array:
        """Return Pinocchio's q."""
        return self.offset + self.coupling.dot(position)

    def inertia(self, position: Array) -> Array:
        """Return D (n, n)."""
        full = pin.crba(self.model, self.data, self.configuration(position))
        return self.coupling.T.dot(full).dot(self.coupling)

    def gravity(self, position: Array) -> Array:
        """Return G (n,), the effort that holds the robot still."""
        q = self.configuration(position)
        return pin.computeGeneralizedGravity(self.model, self.data, q) @ self.coupling

    def coriolis(self, position: Array, velocity: Array) -> Array:
        """Return C dq (n,)."""
        q = self.configuration(position)
        total = pin.nonLinearEffects(self.model, self.data, q, self.coupling @ velocity)
        return (total - pin.computeGeneralizedGravity(self.model, self.data, q)) @ self.coupling

    def frame_id(self, link: str) -> int:
        """Return the Pinocchio frame of a link or an attachment."""
        if link not in self._frames:
            raise ModelError(f"The URDF has no link '{link}'. {suggest(link, self._frames)}")
        return self._frames[link]

    def attach(self, name: str, part: Attachment) -> None:
        """Fix a part to a link, in place of any of that name. Its mass joins the dynamics."""
        check_attachment(self.description, name, part)
        parent = self.model.frames[self._frames[part.link]]
        placement = parent.placement * pin.SE3(pose(part.position, part.rpy))
        frame = pin.Frame(name, parent.parentJoint, 0, placement, pin.FrameType.BODY)
        self.detach(name)
        if self._spare_frames:  # Pinocchio cannot delete a frame
            self._frames[name] = self._spare_frames.pop()
            self.model.frames[self._frames[name]] = frame
        else:
            self._frames[name] = self.model.addFrame(frame)
            self.data = self.model.createData()
        self.attachments[name] = part
        self.link_names.append(name)
        self._weigh(frame.parentJoint)

    def detach(self, name: str) -> None:
        """Take off a part, if there is one of that name."""
        if self.attachments.pop(name, None) is not None:
            self.link_names.remove(name)
            self._spare_frames.append(self._frames.pop(name))
            frame = self.model.frames[self._spare_frames[-1]]
            frame.name = ""
            self._weigh(frame.parentJoint)

    def _weigh(self, joint: int) -> None:
        inertia = self._bare_inertias[joint].copy()
        for name, part in self.attachments.items():
            frame = self.model.frames[self._frames[name]]
            if frame.parentJoint == joint:
                inertia += frame.placement.act(solid_inertia(part))
        self.model.inertias[joint] = inertia

    def unknown_links(self, key: str, names: Iterable[str]) -> list[str]:
        """Return the names that are no link's, and may be those of parts attached later.

        Raises:
            ParameterError: If one is so like a link's that it must be a slip in `key`.
        """
        unknown = [name for name in names if name not in self._frames]
        for name in unknown:
            if like := get_close_matches(name, self.description.inertias, 1, _SLIP):
                raise ParameterError(
                    f"'{key}' names the unknown link '{name}'. {suggest(name, like)}"
                )
        return unknown

    def link_placement(self, link: str) -> tuple[int, Array]:
        """Return the joint that carries a link (0: the root), and its pose (4, 4) on that joint."""
        frame = self.model.frames[self.frame_id(link)]
        return frame.parentJoint, frame.placement.homogeneous

    def moves(self, link: str) -> bool:
        """Tell whether a joint of the state moves the link."""
        chain = list(self.model.supports[self.link_placement(link)[0]])[1:]
        return any(self.multiplier[joint - 1] for joint in chain)

    def frame_position(self, position: Array, link: str) -> Array:
        """Return the link's origin in the root frame."""
        pin.forwardKinematics(self.model, self.data, self.configuration(position))
        return pin.updateFramePlacement(
            self.model, self.data, self.frame_id(link)
        ).translation.copy()

    def frame_jacobian(self, position: Array, link: str) -> Array:
        """Return the derivative (3, n) of `frame_position`."""
        q, frame = self.configuration(position), self.frame_id(link)
        full = pin.computeFrameJacobian(self.model, self.data, q, frame, pin.LOCAL_WORLD_ALIGNED)
        return full.reshape(6, -1)[:3] @ self.coupling

    def joint_range(self, name: str) -> tuple[float, float]:
        """Return the positions that a joint of the state, or another free joint, may take."""
        if name in self.joint_names:
            i = self.joint_names.index(name)
            return float(self.lower[i]), float(self.upper[i])
        joint = self.description.joints[name]
        if joint.type == "fixed":
            return 0.0, 0.0
        return min(joint.lower, 0.0), max(joint.upper, 0.0)  # it is taken as zero until it is seen

    @property
    def has_inertia(self) -> bool:
        """Whether D is positive definite, as far as a few configurations show."""
        return not self._joints_without_inertia

    @property
    def links_without_inertia(self) -> list[str]:
        """The links at fault, unless `has_inertia`."""
        carried = {
            body
            for k, leader in enumerate(self.leaders)
            if leader.joint in self._joints_without_inertia
            for body in self.model.subtrees[k + 1]
        }
        children = {self.description.joints[self.model.names[body]].child for body in carried}
        return [link for link in self.link_names if link in children]

    def require_inertia(self) -> None:
        """Raise a ModelError that names the links at fault, unless `has_inertia`."""
        if links := self.links_without_inertia:
            raise ModelError(
                f"The URDF gives no usable inertia for {', '.join(links)}, so the arm's energy is "
                "unknown. Add <inertial> to these links, set 'inertia.bound', or use "
                "'mode: kinematic'."
            )

    def inertia_bound(self) -> float:
        """Return c_u >= lambda_max(D) / 2, kg m^2, in every configuration within the limits.

        No eigenvalue of D exceeds the largest of a matrix that bounds its entries' magnitudes.
        """
        self.require_inertia()
        travel = np.array(
            [
                abs(leader.offset)
                + abs(leader.multiplier) * max(map(abs, self.joint_range(leader.joint)))
                for leader in self.leaders
            ]
        )
        moved = self.multiplier != 0
        bound = largest_inertia(self.model, self.axes, self.slides, travel)[np.ix_(moved, moved)]
        if not np.isfinite(bound).all():
            raise ModelError(
                "The inertia has no bound, because a prismatic joint without limits is carried by "
                "a revolute one. Give it limits, or set 'inertia.bound'."
            )
        weights = np.abs(self.coupling[moved])
        return float(np.linalg.eigvalsh(weights.T @ bound @ weights)[-1]) / 2

    def _frame_inertia(self, joint: Joint) -> float:
        """A frame has no energy to miss, unlike a link with a shape whose inertia is left out."""
        carried = [joint, *self.description.joints_from_root(joint.child)]
        return _FRAME_INERTIA * all(self.description.is_frame(each.child) for each in carried)

    @property
    def inertia_bound_in_use(self) -> float | None:
        """The c_u that stands in for D in the energy, if the parameters ask for one."""
        return self._inertia.bound or (self.inertia_bound() if self._inertia.use_bound else None)

    @cached_property
    def _joints_without_inertia(self) -> set[str]:
        """The joints that take part in a motion with no kinetic energy."""
        if not any(self.model.inertias[k + 1].mass > 0 for k in range(self.model.nv)):
            return set(self.joint_names)  # rotor inertia alone says nothing of the links' energy
        weightless = np.zeros(len(self.joint_names), dtype=bool)
        for position in np.random.default_rng(0).uniform(-1.0, 1.0, (4, len(self.joint_names))):
            values, vectors = np.linalg.eigh(self.inertia(position))
            weightless |= (np.abs(vectors[:, values < _LEAST_INERTIA]) > 0.1).any(axis=1)
        return {name for name, flag in zip(self.joint_names, weightless, strict=True) if flag}
