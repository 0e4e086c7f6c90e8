"""A planning scene that takes diffs as MoveIt's does, and says what the filter must change."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ParameterError, suggest
from cbf_safety_filter.model.description import Description
from cbf_safety_filter.scenes.frames import FrameFinder, SceneFrames
from cbf_safety_filter.scenes.mesh_files import MeshFiles
from cbf_safety_filter.scenes.parts import Part, attachments_of, enlarged, obstacles_of
from cbf_safety_filter.scenes.updates import (
    IDENTITY,
    CollisionMatrix,
    Operation,
    SceneError,
    SceneObject,
    SceneUpdate,
    check_size,
)


class _Placed(NamedTuple):
    """An object's parts, and what they were made from."""

    item: SceneObject
    anchor_pose: Array
    allowed: tuple[str, ...]
    parts: dict[str, Part]


class PlanningScene:
    """The objects of a scene, each on its anchor or its link. `apply` updates, then ask `changes`.

    Attributes:
        problems: By id, why an object cannot be used. The filter's view is then incomplete.
        warnings: What the scene has had that is not used as it stands, as a dict's keys.
    """

    def __init__(
        self, description: Description, find_frame: FrameFinder, files: MeshFiles, prefix: str = ""
    ) -> None:
        """`prefix` goes before the name of every part."""
        self.frames = SceneFrames(description, find_frame)
        self.matrix = CollisionMatrix()
        self.problems: dict[str, str] = {}
        self.warnings: dict[str, None] = {}
        self._links, self._files, self._prefix = description.inertias.keys(), files, prefix
        self._objects: dict[str, SceneObject] = {}
        self._placed: dict[str, _Placed] = {}
        self._parts: dict[str, Part] = {}
        self._anchors: dict[str, Array] = {}
        self._is_changed = False

    def apply(self, update: SceneUpdate) -> None:
        """Take a whole scene or a diff. Only a scene that grows too large raises SceneError."""
        if not update.is_diff:
            self._objects, self.matrix = {}, CollisionMatrix()
        self.matrix = update.matrix or self.matrix
        self.frames.apply(update)
        self._is_changed |= (
            bool(update.objects or update.attached or update.matrix) or not update.is_diff
        )
        steps = [(self._change_attached, update.attached), (self._change_world, update.objects)]
        for change, items in steps if update.is_diff else reversed(steps):
            for item in items:
                try:
                    if item.problem:
                        raise SceneError(item.problem)
                    change(item)
                except SceneError as cause:
                    self._objects[item.id] = SceneObject(
                        item.id, link=item.link, problem=str(cause)
                    )
        self.warnings |= dict.fromkeys(_unused(update))
        solids = [solid for item in self._objects.values() for solid in item.solids]
        check_size(len(solids), sum(len(each.dimensions) for each in solids if each.type == "mesh"))

    def changes(self) -> dict[str, Part | None]:
        """Return the parts that are new, changed or gone since the last call.

        Attachments come first and what is gone comes last, so that no step on the way knows less.
        """
        if not (self._is_changed or self.problems or self._has_moved()):
            return {}
        held = [item for item in self._objects.values() if item.link]
        placed, before = {}, self._parts
        self.problems, self._parts, self._anchors, self._is_changed = {}, {}, {}, False
        for item in (*held, *(item for item in self._objects.values() if not item.link)):
            try:
                placed[item.id] = self._place(item, held)
                if clash := [name for name in placed[item.id].parts if name in self._parts]:
                    raise SceneError(f"another is also called '{clash[0]}'.")
                self._parts |= placed[item.id].parts
            except ParameterError as cause:
                self.problems[item.id] = f"Cannot use the object '{item.id:.80}': {cause}"
        self._placed = placed
        changed = {name: part for name, part in self._parts.items() if before.get(name) != part}
        return changed | dict.fromkeys(name for name in before if name not in self._parts)

    def _has_moved(self) -> bool:
        try:
            return any(
                self.frames.anchor_pose(name) is not pose for name, pose in self._anchors.items()
            )
        except SceneError:
            return True

    def _place(self, item: SceneObject, held: list[SceneObject]) -> _Placed:
        if item.problem:
            raise SceneError(item.problem)
        if not item.link and item.frame not in self._anchors:
            self._anchors[item.frame] = self.frames.anchor_pose(item.frame)
        pose, allowed = (
            IDENTITY if item.link else self._anchors[item.frame],
            self._allowed(item, held),
        )
        known = self._placed.get(item.id)
        if known and known.item is item and known.anchor_pose is pose and known.allowed == allowed:
            return known
        parts: Iterable[Part] = (
            attachments_of(item, allowed)
            if item.link
            else obstacles_of(item, pose, allowed, self.frames.shoulder, self._files)
        )
        self.warnings |= dict.fromkeys(enlarged(item))
        return _Placed(item, pose, allowed, dict(zip(self._names(item), parts, strict=True)))

    def _names(self, item: SceneObject) -> list[str]:
        """A dot would split a parameter's name, and an attachment counts as a link."""
        name = self._prefix + item.id.strip().replace(".", "_")
        name += "_object" * (name in self._links)
        return [f"{name}[{index}]" if index else name for index in range(len(item.solids))]

    def _allowed(self, item: SceneObject, held: list[SceneObject]) -> tuple[str, ...]:
        def allows(name: str) -> bool:
            return name in item.touch_links or self.matrix.allows(item.id, name)

        links = [link for link in self._links if link == item.link or allows(link)]
        parts = (self._names(other) for other in held if other is not item and allows(other.id))
        return (*links, *(name for names in parts for name in names))

    def _change_world(self, item: SceneObject) -> None:
        if item.operation == Operation.REMOVE:
            for name in [item.id] if item.id else list(self._objects):
                if name in self._objects and not self._objects[name].link:
                    del self._objects[name]
            return
        if (
            item.operation == Operation.ADD
            and len(item.solids) == 1
            and (item.pose == IDENTITY).all()
        ):
            (solid,) = item.solids  # MoveIt makes its pose the object's, which a move then replaces
            item = replace(item, pose=solid.pose, solids=(solid._replace(pose=IDENTITY),))
        anchor, pose = self._anchor(item.frame)
        item = replace(item, frame=anchor, pose=pose @ item.pose)
        (self._move if item.operation == Operation.MOVE else self._add)(item)

    def _change_attached(self, item: SceneObject) -> None:
        known = self._objects.get(item.id)
        if item.operation == Operation.REMOVE:
            for held in list(self._objects.values()):
                if held.link and item.id in ("", held.id) and item.link in ("", held.link):
                    self._release(held)
            return
        if item.operation == Operation.MOVE:
            raise SceneError("an attached object cannot be moved.")
        if item.link not in self._links:
            advice = suggest(item.link, self._links)
            raise SceneError(f"it is attached to '{item.link:.80}', which the URDF lacks. {advice}")
        if known and not item.solids:
            item = replace(item, frame=known.frame, pose=known.pose, solids=known.solids)
        elif not item.frame:
            item = replace(item, frame=item.link)
        if item.frame != item.link:
            anchor, pose = self._anchor(item.frame)
            in_root = self.frames.anchor_pose(anchor) @ pose @ item.pose
            item = replace(item, pose=np.linalg.inv(self.frames.link_pose(item.link)) @ in_root)
        self._add(replace(item, frame=item.link))

    def _add(self, item: SceneObject) -> None:
        if not (item.id and item.solids):
            raise SceneError("it has no shapes." if item.id else "it has no id.")
        known = self._objects.get(item.id)
        if item.operation == Operation.APPEND and known and known.link == item.link:
            touching = (*known.touch_links, *item.touch_links)
            item = replace(known, solids=known.solids + item.solids, touch_links=touching)
        self._objects[item.id] = item

    def _move(self, move: SceneObject) -> None:
        known = self._objects.get(move.id)
        if known is None or known.link:
            raise SceneError("it is moved, but is not in the world.")
        poses = move.solid_poses or [solid.pose for solid in known.solids]
        if len(poses) != len(known.solids):
            raise SceneError(f"a move gives {len(poses)} poses for {len(known.solids)} shapes.")
        solids = (each._replace(pose=pose) for each, pose in zip(known.solids, poses, strict=True))
        self._objects[move.id] = replace(known, frame=move.frame, pose=move.pose, solids=(*solids,))

    def _release(self, held: SceneObject) -> None:
        try:
            pose = self.frames.link_pose(held.link) @ held.pose
            released = replace(held, frame=self.frames.root, pose=pose, link="", touch_links=())
        except SceneError as cause:
            released = SceneObject(held.id, problem=str(cause))
        self._objects[held.id] = released

    def _anchor(self, frame: str) -> tuple[str, Array]:
        """Like `SceneFrames.anchor`, and an object or its subframe is a frame too."""
        name, _, subframe = (frame, "", "") if frame in self._objects else frame.rpartition("/")
        owner = None if frame in self._links else self._objects.get(name)
        if not (name and owner) or owner.problem or (subframe and subframe not in owner.subframes):
            return self.frames.anchor(frame)
        anchor, pose = self.frames.anchor(owner.link) if owner.link else (owner.frame, IDENTITY)
        return anchor, pose @ owner.pose @ owner.subframes.get(subframe, IDENTITY)


def _unused(update: SceneUpdate) -> Iterable[str]:
    if update.has_octomap:
        yield (
            "The scene's octomap is not used, so nothing in it is avoided. Give the filter the "
            "sensor's points, under 'point_clouds'."
        )
    if links := ", ".join(dict.fromkeys(update.resized_links)):
        yield f"The scene's padding or scale of {links:.200} is not used; 'margin' is."
