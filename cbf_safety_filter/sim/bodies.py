"""A robot's real collision geometry, placed by Pinocchio and not by the filter's own code."""

from collections.abc import Mapping
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.meshes import read_mesh, surface
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Attachment
from cbf_safety_filter.sim.solids import Solid, shape_pose, shape_solids

_LONGEST_STROKE = 100.0  # m; stands for a slider without ends


class Body(NamedTuple):
    """One collision element of a link, or an attachment.

    Attributes:
        link: The name of the link or attachment.
        solid: Its shape.
        joint: The Pinocchio joint that carries it.
        placement: Its pose in that joint's frame.
        drivers: The joints from the root to it that the robot's state moves.
        levers: (nv,) bounds on how far any of its points moves for a unit of each coordinate.
    """

    link: str
    solid: Solid
    joint: int
    placement: pin.SE3
    drivers: tuple[int, ...]
    levers: Array


def load_bodies(robot: Robot, attachments: Mapping[str, Attachment]) -> list[Body]:
    """Return every collision element of the URDF, then the attachments."""
    model = robot.model
    urdf, meshes = _collision_urdf(robot)
    geometry = pin.buildGeomFromUrdfString(model, urdf, pin.GeometryType.COLLISION)
    bodies = []
    for part in geometry.geometryObjects:
        solid = Solid(surface(meshes[part.name]) if part.name in meshes else part.geometry)
        link = model.frames[part.parentFrame].name
        bodies.append(_body(robot, link, solid, part.parentJoint, part.placement))
    for name, attachment in attachments.items():
        frame = model.frames[model.getFrameId(attachment.link, pin.FrameType.BODY)]
        placement = frame.placement * shape_pose(attachment)
        (solid,) = shape_solids(attachment)
        bodies.append(_body(robot, name, solid, frame.parentJoint, placement))
    return bodies


def _collision_urdf(robot: Robot) -> tuple[str, dict[str, Array]]:
    """Return the URDF less what Pinocchio's parser might refuse, and its meshes' triangles.

    Pinocchio would misread a mesh of several materials, so a sphere holds each mesh's place.
    The triangles are listed under the name that Pinocchio gives that sphere.
    """
    root = ElementTree.fromstring(robot.description.xml)
    root.set("name", "robot")
    root[:] = root.findall("link") + root.findall("joint")
    for link in root.findall("link"):
        link[:] = link.findall("collision")
    for joint in root.findall("joint"):
        joint.set("type", "fixed")  # links are placed by the model's frames, not by these joints
        joint[:] = joint.findall("parent") + joint.findall("child")
    meshes = {}
    for link in root.findall("link"):
        for number, collision in enumerate(link):
            if (mesh := collision.find("geometry/mesh")) is not None:
                path = robot.description.packages.resolve_mesh(mesh.get("filename", ""))
                scale = np.array(mesh.get("scale", "1 1 1").split(), float)
                meshes[f"{link.get('name')}_{number}"] = read_mesh(path) * scale
                mesh.tag, mesh.attrib = "sphere", {"radius": "1"}
    return ElementTree.tostring(root, encoding="unicode"), meshes


def _body(robot: Robot, link: str, solid: Solid, joint: int, placement: pin.SE3) -> Body:
    model = robot.model
    chain = list(model.supports[joint])[1:]
    levers = np.zeros(model.nv)
    reach = solid.reach(placement)
    for ancestor in reversed(chain):
        k = model.idx_vs[ancestor]
        if robot.slides[k]:
            levers[k] = 1.0
            stroke = max(-model.lowerPositionLimit[k], model.upperPositionLimit[k])
            reach += min(2.0 * stroke, _LONGEST_STROKE)  # twice: a plant may overrun a limit
        else:
            levers[k] = reach
        reach += float(np.linalg.norm(model.jointPlacements[ancestor].translation))
    drivers = tuple(j for j in chain if robot.source[model.idx_vs[j]] >= 0)
    return Body(link, solid, joint, placement.copy(), drivers, levers)
