"""Turns a stream of planning scenes into changes that are ready to use. The slow half of that."""

import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.geometry.hulls import Hulls
from cbf_safety_filter.model.description import Description
from cbf_safety_filter.model.link_hulls import obstacle_tree
from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.scenes.channel import chunks
from cbf_safety_filter.scenes.frames import FrameFinder
from cbf_safety_filter.scenes.mesh_files import MeshFiles
from cbf_safety_filter.scenes.messages import read_scene_message
from cbf_safety_filter.scenes.parts import Part
from cbf_safety_filter.scenes.planning_scene import PlanningScene
from cbf_safety_filter.scenes.updates import SceneError, SceneUpdate

PREFIX = "moveit/"
MAX_MESSAGE_BYTES = 32 * 2**20


class Behind(NamedTuple):
    """MoveIt has known something since this time, on the steady clock, that is yet to follow."""

    since: float


class Change(NamedTuple):
    """A part that is new, changed or gone. `tree` comes with a mesh that this part lacked."""

    name: str
    part: Part | None
    tree: Hulls | None = None


class CaughtUp(NamedTuple):
    """All has been sent. With `waiting` or a `problem`, that is not the whole scene."""

    waiting: str = ""
    problem: str = ""
    warnings: tuple[str, ...] = ()


Note = Behind | Change | CaughtUp


class SceneRelay:
    """Give it the monitor's messages and the service's answers, and `flush` when none is waiting.

    Attributes:
        needs_whole_scene: Whether to call the service. Diffs are kept back until then.
    """

    def __init__(
        self,
        description: Description,
        find_frame: FrameFinder,
        files: MeshFiles,
        connection: Connection,
    ) -> None:
        self.needs_whole_scene = True
        self._scene = PlanningScene(description, find_frame, files, PREFIX)
        self._files, self._connection = files, connection
        self._early: list[SceneUpdate] | None = None
        self._refusal = ""
        self._meshes: dict[str, str] = {}
        self._bad_meshes: dict[str, str] = {}
        self._reported: CaughtUp | None = None
        self._is_behind = False

    def asked(self) -> None:
        """Note that the service has been called. Its answer may be older than the next diffs."""
        self._early = []

    def read(self, size: int, decode: Callable[[], Any], is_answer: bool = False) -> None:
        """Take a PlanningScene of `size` bytes, which `decode` builds."""
        self._fall_behind()
        try:
            if size > MAX_MESSAGE_BYTES:
                raise SceneError(f"It is larger than the limit of {MAX_MESSAGE_BYTES >> 20} MiB.")
            update = read_scene_message(decode())
            if is_answer:
                update.is_diff = False
                if self._early is not None:  # else the topic has since given a whole scene
                    self._restart(update, *self._early)
            elif not update.is_diff:
                self._restart(update)
            elif not self.needs_whole_scene:
                self._scene.apply(update)
            elif self._early is not None:
                self._early.append(update)
        except SceneError as cause:
            self._refusal = f"Cannot use the planning scene. {cause}"
            self.needs_whole_scene, self._early = True, None

    def flush(self, waiting: str) -> None:
        """Send what has changed. `waiting` says why the whole scene is not known, if it is not."""
        if not self.needs_whole_scene:
            for name, part in self._scene.changes().items():
                self._fall_behind()
                self._send(self._change(name, part))
        self._files.prune(set(self._meshes.values()), time.monotonic())
        problems = [self._refusal, *self._scene.problems.values(), *self._bad_meshes.values()]
        report = CaughtUp(waiting * self.needs_whole_scene, next(filter(None, problems), ""))
        if self._is_behind or report != self._reported or self._scene.warnings:
            self._send(report._replace(warnings=tuple(self._scene.warnings)))
            self._reported, self._is_behind = report, False
            self._scene.warnings.clear()

    def _restart(self, *updates: SceneUpdate) -> None:
        for update in updates:
            self._scene.apply(update)
        self.needs_whole_scene, self._early, self._refusal = False, None, ""

    def _change(self, name: str, part: Part | None) -> Change:
        self._bad_meshes.pop(name, None)
        known = self._meshes.pop(name, None)
        if not (isinstance(part, Obstacle) and part.file):
            return Change(name, part)
        try:
            tree = None if part.file == known else obstacle_tree(part.file, part.scale)
        except SafetyFilterError as cause:
            self._bad_meshes[name] = f"Cannot use the mesh of '{name}'. {cause}"
            return Change(name, None)
        self._meshes[name] = part.file
        return Change(name, part, tree)

    def _fall_behind(self) -> None:
        if not self._is_behind:
            self._is_behind = True
            self._send(Behind(time.monotonic()))

    def _send(self, note: Note) -> None:
        for chunk in chunks(note):
            self._connection.send_bytes(chunk)
