"""Hostile episodes among obstacles that the filter knows only as points.

They are the velocity campaign's plain episodes, with the obstacles taken out of the parameters.
A third get points all over every surface. The others get noisy clouds, late, from fixed cameras or
from one on the wrist, in which the arm and the obstacles hide each other.
"""

import dataclasses
import math
from collections import deque
from typing import NamedTuple

import coal
import numpy as np
import pinocchio as pin

from cbf_safety_filter import SafetyFilter, Status
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.sim.bodies import load_bodies
from cbf_safety_filter.sim.camera import DepthCamera, RobotSurface, looking_at, obstacle_surface
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import Run, simulate
from cbf_safety_filter.sim.solids import Solid
from testbed.campaign.episodes import KINDS, Campaign, Episode, draw_episode

SOURCES = ("sampled", "fixed", "wrist")

NEAR_SEEN = 0.005
"""A contact is with something seen if the arm is then this near to a seen point, m."""
NOTICE = 0.5
"""Seconds from its cloud's arrival after which a point counts as seen: the arm must stop."""
BLIND = 0.03
"""A point that was this near to the arm does not count as seen, m: `padding` and a cell."""

_ARMS = ("ur5", "panda")
_CAMERA = DepthCamera(320, 240, math.radians(80.0), noise=0.002, dropout=0.02)
_FRAME_PERIOD, _LATENCY = 0.1, 0.05  # s
_SPACING = 0.007  # m between sampled points
_FAULTS = (Status.SOLVER_FAILED, Status.INTERNAL_ERROR)


class PointOutcome(NamedTuple):
    """What happened in an episode.

    Attributes:
        clearance: The least from the true obstacles, m.
        contact: The time of the first contact, or infinity. A crash ends what can be judged.
        violation: In words; empty if there is none.
        speed: The arm's mean speed in joint space, as a share of its unfiltered twin's.
    """

    number: int
    source: str
    duration: float
    clearance: float
    contact: float
    violation: str
    twin_touches: bool
    speed: float


def run_point_episode(number: int) -> PointOutcome:
    """Run and judge episode `number`."""
    rng, source = np.random.default_rng([number, 7]), SOURCES[number // len(_ARMS) % len(SOURCES)]
    campaign = Campaign(_ARMS, overrides={"margin": float(rng.choice([0.01, 0.02]))})
    turn, which = divmod(number, len(_ARMS))
    episode = draw_episode(campaign, turn * len(_ARMS) * len(KINDS) + which)
    arm, judge, plant = episode.arm, episode.judge, episode.new_plant()
    obstacles = dict(episode.parameters.obstacles)
    if source != "sampled":  # a camera might stand behind them
        obstacles = {name: it for name, it in obstacles.items() if name not in ("wall", "cell")}
    judge.set_obstacles(obstacles)
    blind = dataclasses.replace(episode.parameters, obstacles={})
    safety = SafetyFilter.from_urdf(arm.urdf, blind, arm.package_dirs)

    cameras = None
    if source == "sampled":
        safety.set_points("scan", sampled_points(list(obstacles.values()), rng))
    else:
        cameras = _Cameras(safety, episode, plant.robot, obstacles, source == "wrist", rng)
    run = simulate(safety, plant, cameras or episode.nominal, episode.duration)
    twin = simulate(safety, episode.new_plant(), episode.nominal, episode.duration, filtered=False)

    closest, contact, violation = judge.sweep(run.times, run.path, 0.002), math.inf, ""
    if closest.clearance <= 0.0:
        first = _first_contact(judge, run)
        contact = float(run.times[first])
        if cameras is None or cameras.touches_seen(contact, run.path[first]):
            touch = judge.sweep(run.times[: first + 1], run.path[: first + 1], 0.002)
            violation = f"contact {touch.link} / {touch.other} at {contact:.3f} s"
    if faults := [status for status in _FAULTS if status in run.trace.status]:
        violation += f" {faults[0]}"
    travel, twin_travel = (
        np.linalg.norm(np.diff(r.path, axis=0), axis=1).sum() for r in (run, twin)
    )
    return PointOutcome(
        number,
        source,
        episode.duration,
        closest.clearance,
        contact,
        violation,
        judge.touches(twin.times, twin.path),
        float(travel / twin_travel),
    )


def sampled_points(obstacles: list[Obstacle], rng: np.random.Generator) -> Array:
    """Return points at random on the obstacles' faces, and evenly along their edges."""
    boxes = [dataclasses.replace(it, type="box") if it.size else it for it in obstacles]
    triangles = obstacle_surface(boxes, plane_size=2.2)
    a, b, c = triangles.transpose(1, 0, 2)
    areas = 0.5 * np.linalg.norm(np.cross(b - a, c - a), axis=1)
    chosen = np.repeat(triangles, rng.poisson(areas / _SPACING**2), axis=0)
    faces = np.einsum("ki,kij->kj", rng.dirichlet(np.ones(3), len(chosen)), chosen)
    starts, spans = triangles.reshape(-1, 3), (triangles[:, [1, 2, 0]] - triangles).reshape(-1, 3)
    counts = np.ceil(np.linalg.norm(spans, axis=1) / _SPACING).astype(int)
    edge = np.repeat(np.arange(len(counts)), counts)
    shares = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]) / counts[edge]
    return np.vstack([faces, starts[edge] + shares[:, None] * spans[edge]])


class _Cameras:
    """A nominal that also films the scene, hands the clouds over, and notes what they showed."""

    def __init__(
        self,
        safety: SafetyFilter,
        episode: Episode,
        robot: Robot,
        obstacles: dict[str, Obstacle],
        on_wrist: bool,
        rng: np.random.Generator,
    ) -> None:
        self._safety, self._episode, self._robot, self._rng = safety, episode, robot, rng
        self._scene = obstacle_surface(obstacles.values())
        self._surface = RobotSurface(robot, episode.parameters.attachments)
        self._bodies = load_bodies(robot, episode.parameters.attachments)
        self._fixed = []
        for _ in range(1 if on_wrist else rng.integers(1, 4)):
            heading, height = rng.uniform(-np.pi, np.pi), rng.uniform(0.5, 1.6)
            eye = [1.3 * np.cos(heading), 1.3 * np.sin(heading), height]
            self._fixed.append(looking_at(eye, [0.0, 0.0, 0.35]))
        self._on_wrist = on_wrist
        self._due = 0.0
        self._in_transit: deque[tuple[float, str, Array, Array, Array]] = deque()
        self._seen: list[tuple[float, Array, Array]] = []

    def __call__(self, position: Array, velocity: Array, t: float) -> Array:
        if t >= self._due:
            self._due += _FRAME_PERIOD
            self._film(position, t + _LATENCY if t else -math.inf)  # the arm waits for the first
        while self._in_transit and self._in_transit[0][0] <= t:
            _, name, points, then, pose = self._in_transit.popleft()
            self._safety.set_points(name, points, position=then, camera=pose)
        return self._episode.nominal(position, velocity, t)

    def touches_seen(self, t: float, position: Array) -> bool:
        """Tell whether the arm is at a true surface point that a camera has shown in time."""
        for arrival, points, then in self._seen:
            if arrival + NOTICE <= t:
                near = self._near_arm(points, position, NEAR_SEEN)
                if len(self._near_arm(near, then, BLIND)) < len(near):
                    return True
        return False

    def _film(self, position: Array, arrival: float) -> None:
        poses, own = list(self._fixed), self._surface.at(position)
        if self._on_wrist:
            joint, tip = self._robot.link_placement(self._episode.arm.tip)
            beside = pin.SE3(np.eye(3), np.array([0.06, 0.0, 0.02]))
            poses.append((self._frames(position)[joint] * pin.SE3(tip) * beside).homogeneous)
        for number, pose in enumerate(poses):
            scene, arm = _CAMERA.depths(pose, self._scene), _CAMERA.depths(pose, own)
            cloud = _CAMERA.points(np.minimum(scene, arm), self._rng)
            self._in_transit.append((arrival, f"camera_{number}", cloud, position.copy(), pose))
            shown = _CAMERA.points(scene)[(scene < arm) & np.isfinite(cloud[..., 2])]
            self._seen.append((arrival, shown @ pose[:3, :3].T + pose[:3, 3], position.copy()))

    def _frames(self, position: Array) -> list[pin.SE3]:
        data = self._robot.model.createData()
        pin.forwardKinematics(self._robot.model, data, self._robot.configuration(position))
        return [frame.copy() for frame in data.oMi]

    def _near_arm(self, points: Array, position: Array, within: float) -> Array:
        """Return the points within a distance of the arm's real geometry."""
        frames, dot, near = self._frames(position), Solid(coal.Sphere(1e-6)), []
        for body in self._bodies:
            pose, shape = frames[body.joint] * body.placement, body.solid.exact
            shape.computeLocalAABB()
            local = (points - pose.translation) @ pose.rotation
            box = shape.aabb_local
            in_box = ((local > box.min_ - within) & (local < box.max_ + within)).all(axis=1)
            near += [
                index
                for index in np.flatnonzero(in_box)
                if body.solid.distance(pose, dot, pin.SE3(np.eye(3), points[index]), within)
                < within
            ]
        return points[np.unique(near).astype(int)]


def _first_contact(judge: ContactJudge, run: Run) -> int:
    """Return the index of the first sample by which the arm has touched something."""
    free, touched = 0, len(run.times) - 1
    while touched - free > 1:
        middle = (free + touched) // 2
        part = slice(free, middle + 1)
        if judge.touches(run.times[part], run.path[part]):
            touched = middle
        else:
            free = middle
    return touched
