"""The data from which the page's script draws the 3D replay, frame by frame."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pinocchio as pin

from cbf_safety_filter.arrays import Array, IndexArray
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.report.mesh_store import MeshStore
from cbf_safety_filter.tools.report.scene import (
    Part,
    Stay,
    obstacle_solid,
    obstacle_stays,
    robot_parts,
    with_held_parts,
    with_meshes_found,
)

_SURROUNDINGS = 0.4  # obstacles are shown this far around the robot's motion, in its sizes
_BORDER = 0.04
_MOST_POINTS, _ALL_POINTS = 12_000, 300_000  # of one cloud, and of the page


def replay_data(
    trace: Trace, settings: Parameters, robot: Robot, steps: IndexArray
) -> tuple[dict[str, Any], list[str]]:
    """Return the scene with a frame for each of these steps, and notes on what it lacks.

    Every map is the first three rows of a (4, 4) matrix, row by row.
    """
    store = MeshStore()
    parts, notes = robot_parts(robot, settings, store)
    poses = _joint_poses(robot, _held(trace.position)[steps])
    stays = obstacle_stays(trace, settings, trace.time[steps] - trace.time[0])
    stays, missing = with_meshes_found(stays, robot)
    swept = [_corners(store, p.mesh, poses[:, p.joint] @ p.placement) for p in parts]
    bounds = _bounds(np.concatenate(swept, axis=1).reshape(-1, 3), stays, store, trace)
    last = max(range(len(parts)), key=lambda index: _depth(robot, parts[index], index))
    parts = with_held_parts(parts, trace, robot, store)
    obstacles = [_obstacle(stay, bounds, store) for stay in stays]
    data = {
        "meshes": [
            {"vertices": _packed(mesh.vertices, "<f4"), "faces": _packed(mesh.faces, "<u4")}
            for mesh in store.meshes
        ],
        "parts": [part._asdict() | {"placement": _rows(part.placement)} for part in parts],
        "obstacles": obstacles,
        "clouds": _clouds(trace, bounds),
        "joints": poses.shape[1],
        "poses": _packed(poses[:, :, :3], "<f4"),
        "path": swept[last].mean(axis=1).T.round(4).tolist(),
        "bounds": bounds.T.tolist(),
    }
    return data, notes + missing


def _held(positions: Array) -> Array:
    """Replace each position that is not finite by the joint's last good one, or its first."""
    good = np.isfinite(positions)
    source = np.where(good, np.arange(len(positions))[:, None], good.argmax(axis=0))
    held = np.take_along_axis(positions, np.maximum.accumulate(source), axis=0)
    return np.where(np.isfinite(held), held, 0.0)


def _joint_poses(robot: Robot, positions: Array) -> Array:
    """Return (frames, joints, 4, 4), with the root as joint 0."""
    poses = []
    for position in positions:
        pin.forwardKinematics(robot.model, robot.data, robot.configuration(position))
        poses.append([placement.homogeneous for placement in robot.data.oMi])
    return np.array(poses)


def _corners(store: MeshStore, mesh: int, maps: Array) -> Array:
    """Return the corners (..., 8, 3) of a mesh's bounding box under maps (..., 4, 4)."""
    vertices = store.meshes[mesh].vertices
    box = np.where(np.indices((2, 2, 2)).reshape(3, 8).T, vertices.max(0), vertices.min(0))
    return box @ np.swapaxes(maps[..., :3, :3], -1, -2) + maps[..., None, :3, 3]


def _bounds(swept: Array, stays: Sequence[Stay], store: MeshStore, trace: Trace) -> Array:
    """Return the lowest and highest corner of a box around the motion and what is near it."""
    motion = np.array([swept.min(axis=0), swept.max(axis=0)])
    size = float(np.ptp(motion, axis=0).max()) or 1.0
    outwards = np.array([[-size], [size]])
    near = motion + _SURROUNDINGS * outwards
    points = [motion]
    for *_, cloud in trace.cloud_changes:
        points.append(cloud[((cloud > near[0]) & (cloud < near[1])).all(axis=1)])
    for stay in stays:
        corners = _corners(store, *store.add(obstacle_solid(stay.obstacle, motion)))
        if (corners.max(axis=0) > near[0]).all() and (corners.min(axis=0) < near[1]).all():
            is_plane = stay.obstacle.type == "plane"
            points.append(np.clip(corners.mean(axis=0)[None] if is_plane else corners, *near))
    shown = np.concatenate(points)
    return np.array([shown.min(axis=0), shown.max(axis=0)]) + _BORDER * outwards


def _depth(robot: Robot, part: Part, index: int) -> tuple[int, int]:
    """Order parts by how many joints of the state carry them; the last one leaves a trail."""
    return sum(robot.source[j - 1] >= 0 for j in robot.model.supports[part.joint] if j), index


def _obstacle(stay: Stay, bounds: Array, store: MeshStore) -> dict[str, Any]:
    mesh, placement = store.add(obstacle_solid(stay.obstacle, bounds))
    return {
        "name": stay.name,
        "mesh": mesh,
        "placement": _rows(placement),
        "wall": stay.obstacle.type in ("plane", "keep_in_box"),
        "velocity": stay.obstacle.velocity,
        "start": stay.start,
        "end": None if math.isinf(stay.end) else stay.end,
    }


def _clouds(trace: Trace, bounds: Array) -> list[dict[str, Any]]:
    """Return each cloud that is in the picture, thinned so that the page stays small."""
    changes = sorted(trace.cloud_changes, key=lambda change: change.time)
    most = max(min(_MOST_POINTS, _ALL_POINTS // max(len(changes), 1)), 1)
    clouds = []
    for t, name, points in changes:
        points, cell = points[((points > bounds[0]) & (points < bounds[1])).all(axis=1)], 0.005
        while len(points) > max(most, 8):
            cell *= 1.25
            keys = np.floor(points / cell).astype(np.int64) @ [1, 2**21, 2**42]
            points = points[np.unique(keys, return_index=True)[1]]
        clouds.append({"name": name, "start": t - trace.time[0], "xyz": _packed(points.T, "<f4")})
    return clouds


def _rows(placement: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in placement[:3].round(12).ravel()]


def _packed(values: Array | IndexArray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()
