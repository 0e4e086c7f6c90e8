"""The sandbox in a browser, through viser."""

import html
import math
import threading
import time
from typing import Any

import numpy as np
import pinocchio as pin
import viser

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.result import Status
from cbf_safety_filter.tools.demo.sandbox import Sandbox
from cbf_safety_filter.tools.report.mesh_store import MeshStore
from cbf_safety_filter.tools.report.scene import obstacle_solid, robot_parts

HANDLE = 0.14
"""The length of an arrow, as a share of the arm's reach."""

_FRAME = 1.0 / 30.0  # s
_MOST_CATCHING_UP = 0.1  # s a frame; on a slow machine the simulation falls behind instead
_LINK, _LIMITING, _TOUCHING = (170, 178, 189), (245, 159, 0), (209, 54, 47)
_BALL, _OBSTACLE, _FREE = (23, 105, 170), (150, 170, 190), (47, 140, 68)


class _LocalServer(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """viser would open a public tunnel for any page that asks."""


class Viewer:
    """Serves the page on this machine's loopback address only."""

    def __init__(self, sandbox: Sandbox, port: int) -> None:
        self._sandbox, self._robot = sandbox, sandbox.safety.robot
        self._data = self._robot.model.createData()
        self.server = _LocalServer("127.0.0.1", port, "Safety filter", verbose=False)
        self.url = f"http://127.0.0.1:{self.server.get_port()}"
        self._store, self._owed = MeshStore(), 0.0
        self._unturned = sandbox.target.rotation.copy()  # the handle starts along the root's axes
        self._add_scene()
        self._add_panel()
        self._draw()

    def run(self) -> None:
        """Simulate in real time until interrupted."""
        now = time.monotonic()
        try:
            while True:
                before, now = now, time.monotonic()
                self.advance(min(now - before, _MOST_CATCHING_UP))
                time.sleep(max(now + _FRAME - time.monotonic(), 0.001))
        finally:
            self.server.stop()

    def advance(self, duration: float) -> None:
        """Read the page's controls, simulate `duration` seconds, and show the result."""
        self._read()
        self._owed += duration
        while self._owed > 0.0:
            self._sandbox.step()
            self._owed -= 1.0 / self._sandbox.safety.parameters.rate
        self._draw()

    def _add_scene(self) -> None:
        sandbox, scene = self._sandbox, self.server.scene
        reach, parameters = sandbox.tool.reach, sandbox.safety.parameters
        scene.add_grid(
            "/grid",
            2.5 * reach,
            2.5 * reach,
            cell_size=0.1,
            section_size=0.5,
            position=(0, 0, 0.001),
        )
        self._joints = [
            scene.add_frame(f"/joint_{joint}", show_axes=False)
            for joint in range(self._robot.model.njoints)
        ]
        parts, _ = robot_parts(self._robot, parameters, self._store)
        self._links = [
            (part.name, self._mesh(f"/joint_{part.joint}/{i}", part.mesh, part.placement, _LINK))
            for i, part in enumerate(parts)
        ]
        centre = np.array(sandbox.ball.position)
        self._ball = scene.add_frame("/ball", show_axes=False)
        bounds = 0.72 * reach * np.array([-np.ones(3), np.ones(3)])
        for i, (name, obstacle) in enumerate(sandbox.safety.obstacles.items()):
            mesh, placement = self._store.add(obstacle_solid(obstacle, bounds))
            if name == sandbox.ball_name:
                placement[:3, 3] -= centre
                self._mesh("/ball/shape", mesh, placement, _BALL, 0.75)
            else:
                self._mesh(f"/obstacle_{i}", mesh, placement, _OBSTACLE, 0.3)
        handle: dict[str, Any] = {"scale": HANDLE * reach, "depth_test": False}
        self._target = scene.add_transform_controls("/target", **handle)
        self._ball_goal = scene.add_transform_controls("/goal", disable_rotations=True, **handle)
        self._place_handles()
        middle = (centre + sandbox.target.translation) / 3.0 + (0.0, 0.15 * reach, 0.17 * reach)
        self.server.initial_camera.fov = math.radians(50.0)
        self.server.initial_camera.look_at = middle
        self.server.initial_camera.position = middle + reach * np.array([0.85, 0.0, 0.3])

    def _mesh(
        self, name: str, mesh: int, placement: Array, colour: Any, opacity: float | None = None
    ) -> Any:
        vertices, faces = self._store.meshes[mesh]
        placed = vertices @ placement[:3, :3].T + placement[:3, 3]
        look: dict[str, Any] = {"flat_shading": True, "side": "double", "cast_shadow": not opacity}
        return self.server.scene.add_mesh_simple(
            name, placed, faces, color=colour, opacity=opacity, **look
        )

    def _add_panel(self) -> None:
        gui = self.server.gui
        gui.configure_theme(show_logo=False, show_share_button=False)
        gui.add_markdown("Drag the tool's target, or the ball, by its arrows.")
        self._filtered = gui.add_checkbox("Filter", True)
        self._readings = gui.add_html("")
        self._wants_reset = threading.Event()  # viser calls back from threads of its own
        gui.add_button("Reset").on_click(lambda _: self._wants_reset.set())

    def _place_handles(self) -> None:
        self._target.position, self._target.wxyz = self._sandbox.target.translation, (1, 0, 0, 0)
        self._ball_goal.position = self._sandbox.ball_goal

    def _read(self) -> None:
        sandbox = self._sandbox
        if self._wants_reset.is_set():
            self._wants_reset.clear()
            sandbox.reset()
            self._place_handles()
        rotation = pin.Quaternion(*map(float, self._target.wxyz)).normalized().matrix()
        sandbox.target = pin.SE3(rotation @ self._unturned, np.array(self._target.position, float))
        sandbox.ball_goal = np.array(self._ball_goal.position, float)
        sandbox.filtered = self._filtered.value

    def _draw(self) -> None:
        sandbox, result = self._sandbox, self._sandbox.result
        position = sandbox.plant.position
        nearest = sandbox.safety.nearest(position)
        status, pair = (str(result.status), result.limiting) if sandbox.filtered else ("off", "")
        colour = _FREE if status in (Status.OK, Status.LIMITED) else _LIMITING
        if nearest and nearest.clearance <= 0.0:
            status, colour = f"{status}: CONTACT", _TOUCHING
            pair = f"{nearest.link} / {nearest.other}"
        clearance = nearest.clearance if nearest else math.inf
        rows = {
            "Status": f'<b style="color: rgb{colour}">{status}</b>',
            "Clearance": f"{1e3 * clearance:.0f} mm" if math.isfinite(clearance) else "none",
            "Limiting": html.escape(pair or "nothing"),
        }
        pin.forwardKinematics(self._robot.model, self._data, self._robot.configuration(position))
        with self.server.atomic():
            for frame, pose in zip(self._joints, self._data.oMi, strict=True):
                _place(frame, pose)
            for link, mesh in self._links:
                mesh.color = colour if link in pair.split(" / ") else _LINK
            self._ball.position = sandbox.ball.position
            self._readings.content = "".join(
                f'<div style="padding: 0.15em 0.9em; font-size: 0.9em; display: flex">'
                f'<span style="flex: 0 0 7em">{name}</span><span id="{name.lower()}">{text}</span>'
                "</div>"
                for name, text in rows.items()
            )


def _place(handle: Any, pose: pin.SE3) -> None:
    """Rounded, so that nothing is sent or redrawn for an arm at rest."""
    x, y, z, *turn, w = np.round(pin.SE3ToXYZQUAT(pose), 5).tolist()
    handle.position, handle.wxyz = (x, y, z), (w, *turn)
