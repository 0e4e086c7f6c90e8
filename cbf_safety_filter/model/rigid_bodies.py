"""Build the Pinocchio model of a description, and weigh its attachments."""

from typing import Any

import numpy as np
import pinocchio as pin

from cbf_safety_filter.errors import ParameterError, suggest
from cbf_safety_filter.model.description import Description
from cbf_safety_filter.model.elements import Joint
from cbf_safety_filter.parameters import Attachment

_ALIGNED = {
    ("revolute", (1, 0, 0)): pin.JointModelRX,
    ("revolute", (0, 1, 0)): pin.JointModelRY,
    ("revolute", (0, 0, 1)): pin.JointModelRZ,
    ("prismatic", (1, 0, 0)): pin.JointModelPX,
    ("prismatic", (0, 1, 0)): pin.JointModelPY,
    ("prismatic", (0, 0, 1)): pin.JointModelPZ,
}


def build_model(description: Description) -> tuple[pin.Model, dict[str, int]]:
    """Return the model, and the frame id of each link.

    Pinocchio's URDF parser is not used: it gives a continuous joint two coordinates, and refuses
    files over visuals and absent limits with the reason on stderr alone. Here every movable joint
    has one coordinate, so joint `j` is `q[j - 1]`.
    """
    model = pin.Model()
    model.name = description.name
    frames: dict[str, int] = {}

    def add_body(name: str, joint: int, placement: pin.SE3, inertia: pin.Inertia) -> None:
        model.appendBodyToJoint(joint, inertia, placement)
        frames[name] = model.addFrame(pin.Frame(name, joint, 0, placement, pin.FrameType.BODY))

    root = description.root_link
    add_body(root, 0, pin.SE3.Identity(), description.inertias[root])
    for joint in description.joints_from_root():
        parent = model.frames[frames[joint.parent]]
        index, placement = parent.parentJoint, parent.placement * pin.SE3(joint.origin)
        if joint.type != "fixed":
            limits = (joint.effort, joint.velocity, joint.lower, joint.upper)
            index = model.addJoint(
                index, _joint_model(joint), placement, joint.name, *np.reshape(limits, (4, 1))
            )
            placement = pin.SE3.Identity()
        add_body(joint.child, index, placement, description.inertias[joint.child])
    return model, frames


def check_attachment(description: Description, name: str, part: Attachment) -> None:
    """Raise a ParameterError unless the part can be attached under that name."""
    if name in description.inertias:
        raise ParameterError(f"'attachments.{name}' has the name of a link. Choose another.")
    if part.link not in description.inertias:
        raise ParameterError(
            f"'attachments.{name}' is on the unknown link '{part.link}'. "
            + suggest(part.link, description.inertias)
        )


def _joint_model(joint: Joint) -> Any:
    kind = "prismatic" if joint.type == "prismatic" else "revolute"
    if aligned := _ALIGNED.get((kind, tuple(joint.axis))):
        return aligned()
    if kind == "prismatic":
        return pin.JointModelPrismaticUnaligned(joint.axis)
    return pin.JointModelRevoluteUnaligned(joint.axis)


def solid_inertia(shape: Attachment) -> pin.Inertia:
    """Return a part's inertia in its own frame."""
    mass, radius, length = shape.mass, shape.radius or 0.0, shape.length or 0.0
    if shape.size:
        return pin.Inertia.FromBox(mass, *shape.size)
    if shape.type == "cylinder":
        return pin.Inertia.FromCylinder(mass, radius, length)
    # A capsule is a cylinder and two half spheres; a sphere is a capsule of no length.
    caps = mass * radius / (radius + 0.75 * length)
    shift = caps * (length**2 / 4 + 3 * length * radius / 8)
    tensor = (
        pin.Inertia.FromCylinder(mass - caps, radius, length).inertia
        + pin.Inertia.FromSphere(caps, radius).inertia
        + np.diag([shift, shift, 0.0])
    )
    return pin.Inertia(mass, np.zeros(3), tensor)
