"""How long a change of the planning scene keeps a node from its next command. Prints Markdown.

A node takes a change in steps, and looks for a new state between any two. So the longest step is
the most by which a command waits. Times are processor time, on a Panda.
"""

import gc
import logging
import tempfile
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tables import table
from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.scenes.mesh_files import MeshFiles
from cbf_safety_filter.scenes.relay import SceneRelay
from cbf_safety_filter.supervision.scene_feed import SceneFeed
from testbed.robots import PANDA

_STEPS_A_COMMAND = 8


class _Queue(deque[bytes]):
    """Both ends of the connection, in one process."""

    send_bytes, recv_bytes = deque.append, deque.popleft

    def poll(self) -> bool:
        return bool(self)


def main() -> None:
    """Print a row for each kind of change."""
    logging.disable(logging.WARNING)
    safety = SafetyFilter.from_urdf(PANDA.urdf, {"joints": PANDA.joints}, PANDA.package_dirs)
    queue: Any = _Queue()
    feed, rest, rows = SceneFeed(safety), np.zeros(len(PANDA.joints)), []
    feed.connection = queue
    with tempfile.TemporaryDirectory() as folder:
        relay = SceneRelay(safety.robot.description, _no_frame, MeshFiles(Path(folder)), queue)
        for name, message in _changes().items():
            preparation = _timed(partial(_prepare, relay, message))
            gc.freeze()  # what the relay holds is in another process, and a node freezes the rest
            steps, commands = [], []
            while queue:
                steps += [_timed(feed.work) for _ in range(_STEPS_A_COMMAND)]
                commands.append(_timed(lambda: safety.step(PANDA.home, rest, rest, 0.0)))
            assert feed.fault(time.monotonic()) is None
            times = (preparation, sum(steps), max(steps), max(commands))
            rows.append([name, *(f"{1000 * each:.2f}" for each in times)])
    header = [
        "Change",
        "Second process, ms",
        "Node, ms",
        "Longest step, ms",
        "Longest filter step, ms",
    ]
    print(table(header, rows))


def _changes() -> dict[str, dict[str, Any]]:
    ball = {"id": "part", "primitives": [{"type": 2, "dimensions": [0.02]}], "pose": _at(0, 0, 0.1)}
    attach = {"attached_collision_objects": [{"link_name": PANDA.tip, "object": ball}]}
    detach = {"attached_collision_objects": [{"object": {"id": "part", "operation": 1}}]}
    moved = {"id": "ground", "operation": 3, "pose": _at(0.0, 0.0, -0.01)}
    return {
        "20 boxes": _message(_boxes(20), is_diff=False),
        "A part attached": _message([], robot_state=attach),
        "It is detached": _message([{"id": "part", "operation": 1}], robot_state=detach),
        "A mesh of 20,000 triangles": _message([_ground(100)]),
        "It is moved": _message([moved]),
        "1,000 boxes": _message(_boxes(1000), is_diff=False),
        "A part attached among them": _message([], robot_state=attach),
        "9,999 boxes": _message(_boxes(9999), is_diff=False),
        "A part attached among those": _message([], robot_state=attach),
    }


def _message(objects: list[Any], is_diff: bool = True, **others: Any) -> dict[str, Any]:
    return {"world": {"collision_objects": objects}, "is_diff": is_diff, **others}


def _at(*position: float) -> dict[str, Any]:
    return {"position": list(position)}


def _boxes(count: int) -> list[dict[str, Any]]:
    """They stand around the arm, from just within its reach to 3 m away."""
    angles, radii, heights = (
        np.random.default_rng(count).uniform((0, 0.8, 0), (7, 3, 2), (count, 3)).T
    )
    centres = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    box = [{"type": 1, "dimensions": [0.05] * 3}]
    return [{"id": f"box_{k}", "pose": _at(*at), "primitives": box} for k, at in enumerate(centres)]


def _ground(cells: int) -> dict[str, Any]:
    x, y = np.mgrid[-1 : 1 : (cells + 1) * 1j, -1 : 1 : (cells + 1) * 1j]
    vertices = np.dstack([x, y, 0.05 * np.sin(9 * x) * np.sin(9 * y) - 0.1]).reshape(-1, 3)
    corners = np.arange(len(vertices)).reshape(x.shape)[:-1, :-1].reshape(-1, 1, 1)
    triangles = (corners + np.array([[0, 1, cells + 1], [1, cells + 2, cells + 1]])).reshape(-1, 3)
    mesh = {"vertices": vertices.tolist(), "triangles": triangles.tolist()}
    return {"id": "ground", "meshes": [mesh]}


def _prepare(relay: SceneRelay, message: Any) -> None:
    relay.read(0, lambda: message)
    relay.flush("")


def _no_frame(frame: str) -> Any:
    raise LookupError(frame)


def _timed(action: Callable[[], Any]) -> float:
    start = time.thread_time()
    action()
    return time.thread_time() - start


if __name__ == "__main__":
    main()
