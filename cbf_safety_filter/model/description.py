"""A robot description: a URDF, expanded and checked to be one tree of links."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

from cbf_safety_filter.errors import ModelError, suggest
from cbf_safety_filter.model import elements
from cbf_safety_filter.model.documents import read_document
from cbf_safety_filter.model.elements import Collision, Joint
from cbf_safety_filter.model.packages import Packages

MAX_LINKS = 1000

_TOKEN_MASS = 1e-6  # kg: exporters give frames a little, for simulators' sake

UrdfSource = str | os.PathLike[str]


class Description:
    """What the filter reads from a URDF. Visuals, transmissions and plug-ins are never read.

    Attributes:
        xml: The URDF as text, with xacro expanded.
        root_link: The link in whose frame obstacles are given.
        inertias: Each link's inertia in its own frame, by name.
        joints: Every joint by name, in the URDF's order.
        packages: Finds the files that this URDF, or its SRDF, names.
    """

    def __init__(self, robot: ElementTree.Element, packages: Packages) -> None:
        self._links = robot.findall("link")
        if len(self._links) > MAX_LINKS:
            raise ModelError(f"The URDF has {len(self._links)} links; the limit is {MAX_LINKS}.")
        if not self._links:
            raise ModelError("The URDF has no links. Does it only define xacro macros?")
        for tag in ("link", "joint"):
            for name, count in Counter(map(elements.read_name, robot.findall(tag))).items():
                if count > 1:
                    raise ModelError(f"The URDF has {count} {tag}s named '{name}'.")
        self.name = robot.get("name", "robot")
        self.xml = ElementTree.tostring(robot, encoding="unicode")
        self.packages = packages
        self.inertias = {
            elements.read_name(link): elements.read_inertia(link) for link in self._links
        }
        self.joints = {
            joint.name: joint for joint in map(elements.read_joint, robot.findall("joint"))
        }
        self.root_link = self._find_root()

    @classmethod
    def load(
        cls,
        urdf: UrdfSource,
        package_dirs: Sequence[str | os.PathLike[str]] = (),
        xacro_args: Sequence[str] = (),
    ) -> "Description":
        """Read a URDF or xacro, given as XML text, a path, or a package:// or file:// address."""
        packages = Packages(package_dirs, None, xacro_args)
        if isinstance(urdf, str) and "<" in urdf:
            return cls(read_document(urdf, packages), packages)
        path = locate(urdf, packages)
        packages = Packages(package_dirs, path.parent, xacro_args)
        return cls(read_document(path, packages), packages)

    @cached_property
    def collisions(self) -> list[Collision]:
        """Every link's collision shapes. Raises a ModelError that names a missing mesh."""
        return [
            collision
            for link in self._links
            for collision in elements.read_collisions(link, self.packages)
        ]

    @cached_property
    def bare_links(self) -> list[str]:
        """Links that have mass or can be seen, unlike mere frames, but have no collision shape."""
        return [
            name
            for link, (name, inertia) in zip(self._links, self.inertias.items(), strict=True)
            if link.find("collision") is None
            and (link.find("visual") is not None or inertia.mass > _TOKEN_MASS)
        ]

    def is_frame(self, link: str) -> bool:
        """Tell whether a link has no mass and no geometry."""
        element = next(each for each in self._links if each.get("name") == link)
        return element.find("collision") is None and link not in self.bare_links

    @property
    def warnings(self) -> list[str]:
        """What was not read as it was given. Complete once the meshes and the SRDF are read."""
        packages, warnings = self.packages, []
        if packages.asked_args:  # else the URDF came expanded, as it does from a launch file
            warnings += [
                f"The xacro has no argument '{name}'. {suggest(name, sorted(packages.asked_args))}"
                for name in packages.xacro_args
                if name not in packages.asked_args
            ]
        if packages.relocated:
            (address, path), *others = packages.relocated.items()
            more = f" The same goes for {len(others)} more." if others else ""
            warnings.append(f"There is no mesh '{address}', so '{path}' is used.{more}")
        return warnings

    def joints_from_root(self, root: str | None = None) -> list[Joint]:
        """Return the joints depth first, so that each comes after its parent."""
        children: dict[str, list[Joint]] = {}
        for joint in reversed(self.joints.values()):
            children.setdefault(joint.parent, []).append(joint)
        ordered, waiting = [], children.pop(root or self.root_link, [])
        while waiting:
            ordered.append(waiting.pop())
            waiting += children.pop(ordered[-1].child, [])
        return ordered

    def _find_root(self) -> str:
        parents: dict[str, str] = {}
        for joint in self.joints.values():
            for link in (joint.parent, joint.child):
                if link not in self.inertias:
                    raise ModelError(
                        f"Joint '{joint.name}' names the unknown link '{link}'. "
                        + suggest(link, self.inertias)
                    )
            if parents.setdefault(joint.child, joint.name) != joint.name:
                raise ModelError(
                    f"Link '{joint.child}' is the child of both '{parents[joint.child]}' and "
                    f"'{joint.name}'. A URDF is a tree."
                )
        roots = [link for link in self.inertias if link not in parents]
        if len(roots) > 1:
            raise ModelError(f"No joint connects the links {', '.join(roots)}.")
        reached = {joint.name for joint in self.joints_from_root(roots[0])} if roots else set()
        if loop := [name for name in self.joints if name not in reached]:
            raise ModelError(f"The joints {', '.join(loop)} form a loop. A URDF is a tree.")
        return roots[0]


def locate(file: UrdfSource, packages: Packages) -> Path:
    """Return the path of a file that the user named, by its path or by an address."""
    if isinstance(file, str) and "://" in file:
        return packages.resolve(file)
    if not os.fspath(file).strip():
        raise ModelError("No URDF was given.")
    return Path(os.path.abspath(Path(file).expanduser()))
