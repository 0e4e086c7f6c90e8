"""A recorded run, and its file format: a NumPy `.npz` archive that needs no pickle.

Users keep these files, so every later release must open them. docs/tools.md defines the format.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.parameters import Obstacle, Parameters
from cbf_safety_filter.parameters.fields import flatten
from cbf_safety_filter.result import FilterResult

if TYPE_CHECKING:
    from cbf_safety_filter.model.robot import Robot

FORMAT_VERSION = 1
_NUMBERS = ("time", "position", "velocity", "nominal", "command", "clearance", "energy_barrier")
_WORDS = ("joint_names", "command_names", "status", "limiting")
_JSON = ("parameters", "obstacle_changes")


class TraceError(SafetyFilterError):
    """A trace's parts do not fit together, or its file cannot be read."""


class ObstacleChange(NamedTuple):
    """From `time` on, `name` is this obstacle or attachment, by its parameters. None deletes it."""

    time: float
    name: str
    obstacle: Mapping[str, Any] | None


class CloudChange(NamedTuple):
    """From `time` on, the source `name` shows these points (p, 3), in the root frame."""

    time: float
    name: str
    points: Array


@dataclass(eq=False)
class Trace:
    """What a filter saw and did over k steps, with all that is needed to draw it.

    Attributes:
        joint_names: The n joints of the state.
        command_names: The m commanded joints.
        time: (k,) s, never decreasing.
        position: (k, n).
        velocity: (k, n).
        nominal: (k, m), NaN where there was none.
        command: (k, m).
        clearance: (k,), as in `FilterResult`.
        energy_barrier: (k,), as in `FilterResult`.
        status: k status words.
        limiting: k names of the limiting constraint, empty where there was none.
        urdf: The robot's expanded URDF text.
        parameters: The filter's parameters, nested or by dotted name.
        obstacle_changes: What happened to the obstacles after start-up, in order.
        attachment_changes: Likewise, with the parameters of attachments.
        cloud_changes: Likewise, for point clouds.
    """

    joint_names: Sequence[str]
    command_names: Sequence[str]
    time: Array
    position: Array
    velocity: Array
    nominal: Array
    command: Array
    clearance: Array
    energy_barrier: Array
    status: Sequence[str]
    limiting: Sequence[str]
    urdf: str = ""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    obstacle_changes: Sequence[ObstacleChange] = ()
    attachment_changes: Sequence[ObstacleChange] = ()
    cloud_changes: Sequence[CloudChange] = ()

    def __post_init__(self) -> None:
        for name in _WORDS:
            words = (w.value if isinstance(w, Enum) else w for w in getattr(self, name))
            setattr(self, name, [str(word) for word in words])
        for name in _NUMBERS:
            setattr(self, name, np.asarray(getattr(self, name), dtype=np.float64))
        self.parameters = dict(self.parameters)
        self.obstacle_changes, self.attachment_changes = (
            [
                ObstacleChange(float(t), str(name), None if values is None else dict(values))
                for t, name, values in changes
            ]
            for changes in (self.obstacle_changes, self.attachment_changes)
        )
        self.cloud_changes = [
            CloudChange(float(t), str(name), np.asarray(points, float).reshape(-1, 3))
            for t, name, points in self.cloud_changes
        ]
        k, n, m = self.time.size, len(self.joint_names), len(self.command_names)
        if k == 0:
            raise TraceError("The trace has no steps.")
        shapes = {"position": (k, n), "velocity": (k, n), "nominal": (k, m), "command": (k, m)}
        for name in (*_NUMBERS, "status", "limiting"):
            value, expected = getattr(self, name), shapes.get(name, (k,))
            found = (len(value),) if name in _WORDS else value.shape
            if found != expected:
                raise TraceError(f"The trace's '{name}' has shape {found}, not {expected}.")
        if not np.isfinite(self.time).all() or (np.diff(self.time) < 0).any():
            raise TraceError("The trace's 'time' must be finite and never decrease.")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the trace to exactly this path."""
        arrays = {name: np.asarray(getattr(self, name)) for name in (*_NUMBERS, *_WORDS, "urdf")}
        for name in (*_JSON, "attachment_changes"):
            arrays[name] = np.array(json.dumps(getattr(self, name), default=_to_json))
        clouds = self.cloud_changes
        arrays["cloud_changes"] = np.array(json.dumps([(t, n, len(p)) for t, n, p in clouds]))
        arrays["cloud_points"] = np.vstack([np.zeros((0, 3)), *(c.points for c in clouds)])
        arrays["version"] = np.array(FORMAT_VERSION)
        with open(path, "wb") as file:  # given a name, NumPy would append ".npz"
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Trace":
        """Read a file that `save` wrote, or raise a TraceError that names it."""
        try:
            with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
                version = archive["version"].item()
                if version != FORMAT_VERSION:
                    raise TraceError(
                        f"'{path}' has trace format {version}; this release reads "
                        f"format {FORMAT_VERSION}."
                    )
                columns: dict[str, Any] = {name: archive[name] for name in (*_NUMBERS, *_WORDS)}
                columns |= {name: json.loads(str(archive[name])) for name in _JSON}
                columns |= _optional_entries(archive)
                return cls(**columns, urdf=str(archive["urdf"]))
        except OSError as cause:
            raise TraceError(f"Cannot read '{path}': {cause.strerror or cause}.") from cause
        except (KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as cause:
            raise TraceError(f"'{path}' is not a trace: {cause}.") from cause


def _optional_entries(archive: Any) -> dict[str, Any]:
    """Return what earlier releases did not write."""
    held, clouds = (
        json.loads(str(archive.get(name, "[]"))) for name in ("attachment_changes", "cloud_changes")
    )
    parts = np.split(archive.get("cloud_points", []), np.cumsum([c[2] for c in clouds], dtype=int))
    return {
        "attachment_changes": held,
        "cloud_changes": [(t, name, p) for (t, name, _), p in zip(clouds, parts, strict=False)],
    }


class Filtered(Protocol):
    """A robot with its filter's parameters, such as a `SafetyFilter`."""

    robot: "Robot"
    parameters: Parameters


class TraceRecorder:
    """Collects steps into a `Trace`. The arguments are those of `Trace`."""

    def __init__(
        self,
        joint_names: Sequence[str],
        command_names: Sequence[str],
        urdf: str = "",
        parameters: Parameters | Mapping[str, Any] | None = None,
    ) -> None:
        self._joint_names = joint_names
        self._command_names = command_names
        self._urdf = urdf
        self._parameters = flatten(parameters or {})
        self._steps: list[tuple[Any, ...]] = []
        self._changes: list[ObstacleChange] = []
        self._held: list[ObstacleChange] = []
        self._clouds: list[CloudChange] = []

    @classmethod
    def of(cls, source: Filtered) -> "TraceRecorder":
        """Return a recorder for a filter's steps, which also notes where its meshes are."""
        robot, description = source.robot, source.robot.description
        parameters = replace(
            source.parameters, package_dirs=tuple(description.packages.search_path)
        )
        return cls(robot.joint_names, robot.command_names, description.xml, parameters)

    def add(
        self,
        t: float,
        position: ArrayLike,
        velocity: ArrayLike,
        nominal: ArrayLike | None,
        result: FilterResult,
    ) -> "TraceRecorder":
        """Keep a copy of one step. An input that is missing or of the wrong length is NaN."""
        n, m = len(self._joint_names), len(self._command_names)
        vectors = map(_row, (position, velocity, nominal, result.command), (n, n, m, m))
        self._steps.append(
            (t, *vectors, result.clearance, result.energy_barrier, result.status, result.limiting)
        )
        return self

    def set_obstacle(
        self, name: str, obstacle: Obstacle | Mapping[str, Any] | None, t: float
    ) -> None:
        """Note that an obstacle was added or replaced at `t`, or with None, deleted."""
        values = None if obstacle is None else flatten(obstacle)
        self._changes.append(ObstacleChange(t, name, values))

    def attach(self, name: str, attachment: Mapping[str, Any] | None, t: float) -> None:
        """Note that a part was attached at `t`, or with None, detached."""
        self._held.append(ObstacleChange(t, name, attachment and flatten(attachment)))

    def set_points(self, name: str, points: ArrayLike, t: float) -> None:
        """Note a source's points (p, 3) from `t` on, in the root frame. All of them are kept."""
        self._clouds.append(CloudChange(t, name, np.array(points, float)))

    def finish(self) -> Trace:
        """Return the steps so far."""
        names = (*_NUMBERS, "status", "limiting")
        columns: dict[str, Any] = {
            name: [step[index] for step in self._steps] for index, name in enumerate(names)
        }
        return Trace(
            self._joint_names,
            self._command_names,
            **columns,
            urdf=self._urdf,
            parameters=self._parameters,
            obstacle_changes=self._changes,
            attachment_changes=self._held,
            cloud_changes=self._clouds,
        )


def _row(values: Any, size: int) -> Array:
    return np.array(values, dtype=float) if np.shape(values) == (size,) else np.full(size, np.nan)


def _to_json(value: Any) -> Any:
    """Convert the arrays and paths that parameters may hold."""
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)
