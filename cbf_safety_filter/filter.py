"""`SafetyFilter`: checks its input, hands it to a law, and owns the fallback."""

import contextlib
import dataclasses
import logging
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbf_safety_filter import qp
from cbf_safety_filter.actuation.braking import stopping_distance
from cbf_safety_filter.actuation.effort import EffortActuation
from cbf_safety_filter.actuation.interface import Actuation, State
from cbf_safety_filter.actuation.position import PositionActuation
from cbf_safety_filter.actuation.velocity import VelocityActuation
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.barrier_set import BarrierSet, Nearest
from cbf_safety_filter.barriers.body import MAX_PARTS
from cbf_safety_filter.barriers.custom import Barrier
from cbf_safety_filter.errors import ParameterError, SafetyFilterError, suggest
from cbf_safety_filter.estimation import CheckedState, Estimator
from cbf_safety_filter.model.collision import CollisionModel
from cbf_safety_filter.model.description import UrdfSource
from cbf_safety_filter.model.rigid_bodies import check_attachment
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Attachment, Obstacle, Parameters, load_parameters
from cbf_safety_filter.parameters.fields import describe, parse
from cbf_safety_filter.parameters.files import ParameterSource
from cbf_safety_filter.printed import PrintedLaw
from cbf_safety_filter.result import FilterResult, Status
from cbf_safety_filter.scenes.files import add_scene
from cbf_safety_filter.set_up_checks import check_contact_energy, check_set_up, set_up_warnings
from cbf_safety_filter.step import SampledLaw, UnpredictableError

_LOGGER = logging.getLogger("cbf_safety_filter")
_LARGEST_INPUT = 1e6  # beyond this a value is no measurement or command, and rounding takes over
_ACTUATIONS = {
    "velocity": VelocityActuation,
    "position": PositionActuation,
    "effort": EffortActuation,
}


class SafetyFilter:
    """Turns nominal commands into the nearest safe ones.

    It remembers the commands that it returned, so send every one of them to the robot, and call
    it at `parameters.rate` from one thread.

    Attributes:
        joint_names: The order of positions and velocities.
        command_names: The order of commands: `joint_names` without the passive joints.
        warnings: What the user should know about this set-up. Also logged.
    """

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        robot, parameters = add_scene(robot, parameters)
        self.robot = robot
        self.parameters = parameters
        self.joint_names = list(robot.joint_names)
        self.command_names = list(robot.command_names)
        check_set_up(robot, parameters)
        self._actuation = _choose_actuation(robot, parameters)
        self.shapes = CollisionModel.build(robot, parameters)
        self.barriers = BarrierSet(robot, self.shapes, parameters)
        mounted = list(self.barriers.mounting_warnings(self._nearest_to_zero()))
        self._law: SampledLaw | PrintedLaw
        if parameters.mode == "energy_continuous":
            self._law = PrintedLaw(robot, self.barriers, parameters)
        else:
            self._law = SampledLaw(robot, self._actuation, self.barriers, parameters)
        self._estimator = Estimator(robot, parameters)
        self._replaced: tuple[str, ...] = ()
        self._time = 0.0
        self._warm_up()
        self.warnings = [
            *robot.warnings,
            *self.shapes.warnings,
            *mounted,
            *set_up_warnings(robot, parameters),
        ]
        for warning in self.warnings:
            _LOGGER.warning(warning)

    @classmethod
    def from_urdf(
        cls,
        urdf_path: UrdfSource,
        parameters: ParameterSource = None,
        package_dirs: Iterable[str | os.PathLike[str]] = (),
    ) -> "SafetyFilter":
        """Build a filter, or raise a SafetyFilterError that names what is wrong.

        Args:
            urdf_path: A URDF or xacro file, or the XML itself.
            parameters: A nested mapping, or a YAML file's path.
            package_dirs: Where to look for `package://` paths.
        """
        loaded = load_parameters(parameters)
        return cls(Robot.load(urdf_path, loaded, package_dirs), loaded)

    def step(
        self, position: ArrayLike, velocity: ArrayLike | None, nominal: ArrayLike | None, t: float
    ) -> FilterResult:
        """Return the safe command nearest to `nominal`. Never raises.

        Args:
            position, velocity: The measured state, in `joint_names` order. Velocities that are
                None, or that contradict the positions, are estimated.
            nominal: The wished command, in `command_names` order. None brakes, still filtering.
            t: The time of the measurement, s.
        """
        checked = self._check(position, velocity, t)
        if isinstance(checked, str):
            return self._stop(Status.INVALID_STATE, checked, t, None)
        result = self.step_checked(checked, nominal, self._time)
        if checked.replaced and not result.detail:
            return result._replace(detail=checked.finding)
        return result

    def step_checked(
        self, checked: CheckedState, nominal: ArrayLike | None, t: float
    ) -> FilterResult:
        """Like `step`, for a caller with an `Estimator` of its own, on a better clock than `t`."""
        if checked.fault:
            return self._stop(Status.INVALID_STATE, checked.fault, t, None)
        self._time = t
        state = State(checked.position, checked.velocity, t, checked.velocity_error)
        self.barriers.clouds.position = state.position
        wish = None if nominal is None else _vector(nominal, len(self.command_names))
        if checked.wrapped and wish is not None and self.parameters.command_interface == "position":
            for joint in checked.wrapped:  # the target may be in the driver's angles
                wish[joint] += math.tau * round((state.position[joint] - wish[joint]) / math.tau)
        try:
            self.barriers.advance(self._time)
            result = self._law.step(state, wish)
            if not math.isfinite(result.correction + result.command.dot(result.command)):
                raise FloatingPointError("the command is not finite")
        except UnpredictableError as error:
            return self._stop(Status.INVALID_STATE, str(error), t, None)
        except qp.SolverError as error:
            return self._stop(Status.SOLVER_FAILED, str(error), t, state)
        except Exception as error:
            return self._stop(Status.INTERNAL_ERROR, f"{type(error).__name__}: {error}", t, state)
        if wish is None and nominal is not None:
            detail = f"The nominal must be {len(self.command_names)} finite numbers."
            return result._replace(status=Status.INVALID_NOMINAL, detail=detail)
        return result

    def stop(
        self, t: float, position: ArrayLike | None = None, velocity: ArrayLike | None = None
    ) -> FilterResult:
        """Return the next command of a stop, whatever the nominal. Call it every period.

        Velocity commands ramp to zero within the limits, and position commands come to a halt;
        before any state those are empty. Effort commands brake and hold, minding the barriers, and
        do better with a state. Never raises.
        """
        checked = "" if position is None else self._check(position, velocity, t)
        return self.stop_checked(None if isinstance(checked, str) else checked, t)

    def stop_checked(self, checked: CheckedState | None, t: float) -> FilterResult:
        """Like `stop`, for the caller of `step_checked`."""
        self._set_time(t)
        state = checked and State(
            checked.position, checked.velocity, self._time, checked.velocity_error
        )
        return self._stop(Status.STOPPED, "", t, state)

    def reset(self) -> None:
        """Forget past states and commands, as when something else has been driving the robot."""
        self._estimator.reset()
        self._law.reset()
        self.barriers.forget()
        self._actuation.reset()

    @property
    def alpha_e(self) -> float:
        """The braking force in use, N: the parameter, or the default for this robot."""
        return self._law.alpha_e

    def update(self, **changes: float) -> None:
        """Change `margin`, `alpha` or `alpha_e`: all of them, or none and raise ParameterError."""
        live = [name for name, field in describe(Parameters) if field.metadata["live"]]
        for name in changes:
            if name not in live:
                raise ParameterError(f"'{name}' cannot change at run time. {suggest(name, live)}")
        checked = parse(Parameters, changes)
        values: dict[str, Any] = {name: getattr(checked, name) for name in changes}
        parameters = dataclasses.replace(self.parameters, **values)
        self._law.configure(parameters)
        widened = parameters.margin > self.barriers.margin
        self.barriers.margin = parameters.margin
        self.parameters = parameters
        if widened:
            for warning in self.barriers.mounting_warnings(self._nearest_to_zero()):
                _LOGGER.warning(warning)

    def set_other_joints(self, positions: Mapping[str, float]) -> None:
        """Place joints that are not in `joint_names`, such as a gripper's.

        Their speeds are estimated from the changes, and the arm gives way to them as it does to a
        moving obstacle.
        """
        self.barriers.other_joints.set(positions)

    @property
    def attachments(self) -> dict[str, Attachment]:
        """The tools and parts that the arm carries now."""
        return dict(self.robot.attachments)

    def attach(self, name: str, part: Attachment | Mapping[str, Any]) -> None:
        """Fix a part to a link, or replace the one of that name. A bad one raises ParameterError.

        Its shape joins the arm and its mass the dynamics. An obstacle of that name is deleted.

        Args:
            part: With the keys of the `attachments.<name>` parameters.
        """
        checked = parse(Attachment, _given(part), f"attachments.{name}")
        check_attachment(self.robot.description, name, checked)
        self.robot.unknown_links(f"attachments.{name}.allowed_links", checked.allowed_links)
        before = self.robot.attachments.get(name)
        if before == checked:
            return
        if not self.barriers.arm.has_room_for(name):
            raise ParameterError(f"Cannot attach '{name}': the limit is {MAX_PARTS} parts.")
        self.detach(name)
        self.remove_obstacle(name)
        self.robot.attach(name, checked)
        self.shapes.attach(name)
        self._follow_attachments(name)
        self.barriers.clouds.take_up(checked, before)

    def detach(self, name: str) -> None:
        """Take off an attachment, if there is one of that name. It does not become an obstacle."""
        if name in self.robot.attachments:
            self.robot.detach(name)
            self.shapes.detach(name)
            self._follow_attachments(name)

    def allow_links(self, name: str, links: Sequence[str]) -> None:
        """Replace the `allowed_links` of an obstacle, part or cloud, or raise ParameterError."""
        if name in self.robot.attachments:
            self.attach(name, _given(self.robot.attachments[name]) | {"allowed_links": links})
        elif name in self.barriers.clouds.sources:
            self.barriers.clouds.allow(name, links)
        else:
            self.barriers.obstacles.allow(name, links)

    def add_barrier(self, barrier: Barrier) -> None:
        """Keep a function of the joint positions non-negative as well."""
        self.barriers.add(barrier)

    @property
    def obstacles(self) -> dict[str, Obstacle]:
        """Every obstacle, where it was at the last step."""
        return self.barriers.obstacles.present()

    def set_obstacle(
        self,
        name: str,
        obstacle: Obstacle | Mapping[str, Any],
        t: float | None = None,
        lifetime: float | None = None,
    ) -> None:
        """Add an obstacle or replace the one of that name. A bad one raises ParameterError.

        Args:
            obstacle: With the keys of the `obstacles.<name>` parameters.
            t: When it was at its `position`, on the clock of `step`. Default: at the next step.
            lifetime: It is deleted this long after `t`, s. Default: never.
        """
        checked = parse(Obstacle, _given(obstacle), f"obstacles.{name}")
        check_contact_energy(name, checked, self.parameters.mode)
        if not (t is None or math.isfinite(t)) or not (lifetime is None or lifetime > 0.0):
            raise ParameterError(f"Obstacle '{name}' needs a finite time and a positive lifetime.")
        self.barriers.obstacles.put(name, checked, t, lifetime or math.inf)

    def remove_obstacle(self, name: str) -> None:
        """Delete an obstacle, if there is one of that name."""
        self.barriers.obstacles.remove(name)

    def set_points(
        self,
        name: str,
        points: ArrayLike,
        position: ArrayLike | None = None,
        camera: str | ArrayLike | None = None,
        viewpoint: ArrayLike | None = None,
    ) -> None:
        """Give a source's next point cloud. A bad one raises ParameterError, and the last stays.

        It may be called from a thread of its own, beside the one that steps.

        Args:
            name: Of the source. `point_clouds.<name>` has its settings, if it is declared.
            points: (N, 3) or (rows, columns, 3), m. NaN, infinite and all-zero points are skipped.
            position: Where the arm was when the cloud was taken. Its own points are then removed,
                and what it hides is remembered.
            camera: A link's name, or a pose (4, 4). The points are then in that frame, and not in
                the root's.
            viewpoint: (3,) from where they were seen, in the root frame. Default: the camera.
        """
        self.barriers.expect_points()
        try:
            self.barriers.clouds.take(name, points, position, camera, viewpoint)
        except SafetyFilterError as cause:
            raise ParameterError(f"Cannot use point cloud '{name}': {cause}") from None

    def remove_points(self, name: str) -> None:
        """Forget all that a source has seen, if there is one of that name."""
        self.barriers.clouds.forget(name)

    def nearest(self, position: Array) -> Nearest | None:
        """Return the pair of shapes behind `FilterResult.clearance`, if there is any."""
        return self.barriers.nearest(position)

    def capsules(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the starts, ends and radii of `shapes.capsules` in the root frame.

        The barriers do not use these. The first call fits them, which takes seconds unless cached.
        """
        return self.barriers.capsules(position)

    def stopping_distance(self) -> Array:
        """Return how far each joint travels in a planned stop from full speed, near q = 0."""
        return stopping_distance(self.robot, self.parameters, self._nearest_to_zero())

    def motor_stop_time(self) -> float:
        """Return the time in which the motors can ramp the last velocity command to zero, s.

        The planned stop is never shorter. Give a watchdog this time, or motors may saturate.
        """
        return self._actuation.motor_stop_time() if isinstance(self._law, SampledLaw) else 0.0

    def _check(self, position: Any, velocity: Any, t: Any) -> CheckedState | str:
        """Return the state to use, or why there is none."""
        size = len(self.joint_names)
        q, dq = _vector(position, size), None if velocity is None else _vector(velocity, size)
        if q is None or (dq is None and velocity is not None):
            return f"The {'position' if q is None else 'velocity'} must be {size} finite numbers."
        if not self._set_time(t):
            return "The time is bad."
        checked = self._estimator.update(q, dq, self._time)
        if checked.replaced and not set(checked.replaced) <= set(self._replaced):
            self._replaced += checked.replaced
            _LOGGER.warning(checked.finding)
        return checked.fault or checked

    def _follow_attachments(self, changed: str) -> None:
        self.parameters = dataclasses.replace(self.parameters, attachments=self.attachments)
        self.barriers.follow_shapes(changed)
        self._actuation.read_masses()
        self._law.configure(self.parameters)

    def _set_time(self, t: Any) -> bool:
        try:
            time = float(t)
        except (TypeError, ValueError, OverflowError):
            return False
        if math.isfinite(time):
            self._time = time
        return math.isfinite(time)

    def _stop(self, status: Status, detail: str, t: Any, state: State | None) -> FilterResult:
        self._set_time(t)
        try:
            command = self._stopping_command(state)
            if np.isfinite(command).all():
                return FilterResult(command, status, detail=detail)
        except Exception:
            _LOGGER.exception("The stopping command failed.")
        command = self._actuation.last_resort()
        self._actuation.reset()
        return FilterResult(command, status, detail=detail)

    def _stopping_command(self, state: State | None) -> Array:
        if filtered := self._actuation.state_for_stop(self._time, state):
            state = filtered
            with contextlib.suppress(Exception):  # a stop may be the answer to a failed step
                self.barriers.advance(self._time)
                return self._law.step(state, None).command
        return self._actuation.brake(self._time, state)

    def _nearest_to_zero(self) -> Array:
        return np.clip(0.0, self.robot.lower, self.robot.upper)

    def _warm_up(self) -> None:
        """Load the kernels now, so that the first command is on time."""
        position, rest = self._nearest_to_zero(), np.zeros(len(self.joint_names))
        state = State(position, rest, 0.0, rest)
        self._law.step(state, position[: len(self.command_names)].copy())
        self._stopping_command(None)
        self._actuation.brake(0.0, state)
        self.nearest(position)
        self.reset()


def _choose_actuation(robot: Robot, parameters: Parameters) -> Actuation:
    if parameters.passive_joints and parameters.command_interface != "effort":
        raise ParameterError("'passive_joints' needs 'command_interface: effort'.")
    return _ACTUATIONS[parameters.command_interface](robot, parameters)


def _given(shape: Any) -> Any:
    """Return the settings of an obstacle or an attachment, without those that are None."""
    values = vars(shape) if isinstance(shape, Obstacle | Attachment) else shape
    if isinstance(values, Mapping):
        return {key: value for key, value in values.items() if value is not None}
    return values


def _vector(values: Any, size: int) -> Array | None:
    """Return a copy of `values` if they are `size` real numbers of sane magnitude."""
    try:
        vector = np.array(values)
        if vector.dtype.kind not in "fiu" or vector.shape != (size,):
            return None
    except Exception:
        return None
    vector = vector.astype(np.float64, copy=False)
    return vector if math.hypot(*vector.tolist()) <= _LARGEST_INPUT else None
