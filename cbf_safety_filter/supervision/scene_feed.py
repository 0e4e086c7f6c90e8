"""Keeps a filter in step with MoveIt's planning scene, from the notes of a `SceneRelay`."""

import gc
import logging
import math
from multiprocessing.connection import Connection

from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.parameters.shapes import Attachment
from cbf_safety_filter.scenes.channel import Assembler
from cbf_safety_filter.scenes.relay import Behind, CaughtUp, Change, Note
from cbf_safety_filter.supervision.faults import Fault, NodeStatus

_LOGGER = logging.getLogger("cbf_safety_filter")
_MOST_WARNINGS = 100
_CHANGES_A_FREEZE = 100


class SceneFeed:
    """The node's end of the connection. Nothing here waits, or grows with the size of a scene.

    Attributes:
        connection: Set it to the relay's socket.
    """

    def __init__(self, safety: SafetyFilter) -> None:
        self.connection: Connection | None = None
        self._safety, self._settings = safety, safety.parameters.planning_scene
        self._state = CaughtUp("The planning scene is not known yet." * bool(self._settings.topic))
        self._behind_since = math.inf
        self._assembler, self._changes = Assembler(), 0
        self._refused: dict[str, str] = {}
        self._warned: set[str] = set()

    def work(self) -> bool:
        """Take one small step, and tell whether there was one to take."""
        try:
            if self.connection is None or not self.connection.poll():
                return False
            chunk = self.connection.recv_bytes()
        except (EOFError, OSError):
            self.connection = None
            self._state = CaughtUp("The process that follows MoveIt has ended. Restart the filter.")
            return False
        if (note := self._assembler.take(chunk)) is not None:
            self._read(note)
        return True

    def fault(self, now: float) -> Fault | None:
        """Return why the filter does not know the scene, if it does not."""
        if problem := self._state.problem or next(iter(self._refused.values()), ""):
            return Fault(NodeStatus.OBSTACLE_UNPLACEABLE, problem)
        if self._state.waiting:
            return Fault(NodeStatus.OBSTACLES_STALE, self._state.waiting)
        if now - self._behind_since > self._settings.timeout:
            detail = f"A change of the planning scene is taking over {self._settings.timeout:g} s."
            return Fault(NodeStatus.OBSTACLES_STALE, detail)
        return None

    def _read(self, note: Note) -> None:
        if isinstance(note, Behind):
            self._behind_since = note.since
        elif isinstance(note, Change):
            self._refused.pop(note.name, None)
            try:
                self._change(note)
            except SafetyFilterError as cause:
                self._refused[note.name] = f"Cannot use '{note.name}'. {cause}"
            self._changes += 1
            if self._changes % _CHANGES_A_FREEZE == 0:
                gc.collect()
                gc.freeze()  # else a full collection walks the whole scene, and misses periods
        else:
            self._state, self._behind_since = note, math.inf
            for warning in note.warnings[:_MOST_WARNINGS]:
                if warning not in self._warned and len(self._warned) < _MOST_WARNINGS:
                    self._warned.add(warning)
                    _LOGGER.warning(warning)

    def _change(self, change: Change) -> None:
        """A part that is picked up or put down is one kind or the other at every step."""
        safety, (name, part, tree) = self._safety, change
        if isinstance(part, Attachment):
            safety.attach(name, part)
            return
        safety.detach(name)
        if part is None:
            safety.remove_obstacle(name)
            return
        if tree is not None:
            safety.barriers.obstacles.offer_mesh(str(part.file), part.scale, tree)
        safety.set_obstacle(name, part)
