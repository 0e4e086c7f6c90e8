"""The filter for effort commands: Theorems 2 and 4 in sampled time, within the effort limits."""

import contextlib
import math

import numpy as np

from cbf_safety_filter import qp
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.band import bands_from
from cbf_safety_filter.barriers.barrier_set import BarrierSet
from cbf_safety_filter.effort.constraints import BrakingPath, JointLimits
from cbf_safety_filter.effort.holding import Balance, Hold, braking_effort
from cbf_safety_filter.effort.prediction import Forecast, Outlook, midway
from cbf_safety_filter.effort.program import Choice, Program
from cbf_safety_filter.effort.tuning import arm_braking_time, band_alpha_e, tune
from cbf_safety_filter.errors import ModelError, ParameterError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.result import FilterResult, Status
from cbf_safety_filter.velocity.dynamics import default_alpha_e

_LEAST_COUPLING = 0.05  # share of a band's coupling at its center, below which it counts as lost
_LEAST_BUDGET = 0.001  # m of clearance whose energy is always allowed, so that the arm can leave
_BLOCKED_SHARE = 0.05


class EffortLaw:
    """Filters efforts for a fully actuated arm, or for a robot with passive joints.

    Attributes:
        tuning: The gains in use.
    """

    def __init__(self, robot: Robot, barriers: BarrierSet, parameters: Parameters) -> None:
        _require_supported(robot, parameters)
        self._robot = robot
        self._barriers = barriers
        self._is_arm = len(robot.command_names) == len(robot.joint_names)
        self._total_energy = parameters.mode == "total_energy"
        self._driver_adds_gravity = parameters.driver_adds_gravity
        bands = bands_from(robot, parameters)
        self._passive_bands = [band for band in bands if band.joint >= len(robot.command_names)]
        self._limits = JointLimits(robot, bands, parameters.limits.position_margin)
        self._outlook = Outlook(robot, parameters.servo.delay, 1 / parameters.rate)
        self._hold = Hold(robot) if self._is_arm else Balance(robot, self._passive_bands)
        self._least_braking_time = arm_braking_time(robot) if self._is_arm else 0.0
        self._default_alpha_e = band_alpha_e(robot, self._passive_bands) or default_alpha_e(
            robot, barriers.levers
        )
        self.configure(parameters)

    def configure(self, parameters: Parameters) -> None:
        """Take over the parameters that may change while the filter runs."""
        self.tuning = tune(self._robot, parameters, self._least_braking_time, self._default_alpha_e)
        self.alpha_e = self.tuning.alpha_e

    def reset(self) -> None:
        """Forget past states and commands."""
        self._outlook.reset()
        self._hold.release()

    def step(
        self, position: Array, velocity: Array, nominal: Array | None, t: float
    ) -> FilterResult:
        """Return the safe effort nearest `nominal`. Without one, come to rest and hold."""
        forecasts = self._outlook.observe(position, velocity, t)
        centre, added = midway(forecasts), self._added_by_driver(position)
        if nominal is None:
            target = self._hold.effort(centre, self.tuning)
        else:
            target = nominal + added
            self._hold.release()

        path = BrakingPath(self._barriers, position, centre, self.tuning)
        choice, fault, detail = self._choose(target, forecasts, path)
        if self._total_energy:
            choice = self._within_total_energy(choice, forecasts, path)
        self._outlook.send(choice.effort)

        unchanged = nominal is not None and choice.effort is target
        command = nominal.copy() if nominal is not None and unchanged else choice.effort - added
        if fault is None and (path.inside or self._limits.passed(position)):
            fault = Status.RECOVERING
        inertia = self._robot.inertia(position)
        return FilterResult(
            command,
            fault or self._ordinary_status(choice, target, centre),
            choice.limiting,
            path.clearance,
            path.energy_barrier(velocity, inertia, self._total_energy),
            math.hypot(*(target - choice.effort)),
            detail,
        )

    def stop(self, t: float, position: Array | None = None, velocity: Array | None = None) -> Array:
        """Return the effort that brakes and holds, minding joint limits and bands but no obstacles.

        Without a state it steers the model, which the robot follows only for a while. If no state
        was ever seen, the robot's weight is unknown and the command is zero.
        """
        if position is None or velocity is None:
            forecasts = self._outlook.coast(t)
            if not forecasts:
                return np.zeros(len(self._robot.command_names))
            position = forecasts[0].position
        else:
            forecasts = self._outlook.observe(position, velocity, t)
        target = self._hold.effort(midway(forecasts), self.tuning)
        effort = np.clip(target, -self._robot.effort_limit, self._robot.effort_limit)
        with contextlib.suppress(qp.SolverError):  # a stop may be the answer to a failed solver
            effort = self._choose(target, forecasts, None)[0].effort
        self._outlook.send(effort)
        return effort - self._added_by_driver(position)

    def _choose(
        self, target: Array, forecasts: list[Forecast], path: BrakingPath | None
    ) -> tuple[Choice, Status | None, str]:
        """Return the effort to apply, and the fault and its description if there is one."""
        tuning, centre = self.tuning, midway(forecasts)
        barriers = [(self._limits.position_rows(at, tuning), at) for at in forecasts]
        barriers += [(path.rows(at), at) for at in forecasts] if path else []
        speeds = [(self._limits.speed_rows(at, tuning), at) for at in forecasts]
        program = Program(self._robot, centre, barriers, speeds)

        lost = self._fallen_band(centre) or program.uncoupled()
        if lost:
            braking = program.nearest_within_limits(braking_effort(centre, tuning))
            detail = f"The actuators have lost their inertial coupling with '{lost}'."
            return Choice(braking, lost), Status.COUPLING_LOST, detail

        choice, fault, detail = program.nearest(target), None, ""
        if choice is None:
            choice, fault, detail = self._fall_back(target, program, centre)
        if overloaded := self._overloaded_joint(centre):
            fault = Status.EFFORT_EXHAUSTED
            detail = f"'{overloaded}' cannot carry the arm's weight within its effort limit."
        return choice, fault, detail

    def _fall_back(
        self, target: Array, program: Program, centre: Forecast
    ) -> tuple[Choice, Status, str]:
        """Do the best that can be done when no effort meets every constraint."""
        if self._is_arm:
            braking = braking_effort(centre, self.tuning)
            fallback = program.nearest_within_limits(braking)
            saturated = fallback is not braking
        else:
            fallback, saturated = program.least_violation(), False
        name = program.most_broken(fallback)
        if saturated or program.needs_more_effort():
            detail = f"Keeping '{name}' takes more effort than the limits allow."
            return Choice(fallback, name, True), Status.EFFORT_EXHAUSTED, detail
        choice = Choice(program.nearest_no_worse(target, fallback).effort, name, True)
        return choice, Status.INFEASIBLE, f"No effort keeps '{name}' along with everything else."

    def _within_total_energy(
        self, choice: Choice, forecasts: list[Forecast], path: BrakingPath
    ) -> Choice:
        """Move the effort towards braking until c' D c / 2 <= alpha_e h.

        With c = dq + tau ddq this is Theorem 2's constraint for alpha = 1 / tau, plus the energy
        tau^2 ddq' D ddq / 2 that the theorem cannot see at rest. The set is a ball about the
        braking effort, and the linear constraints hold all along the way to it.
        """
        tuning, centre = self.tuning, midway(forecasts)
        braking, limit = braking_effort(centre, tuning), self._robot.effort_limit
        share = 1.0
        for at in forecasts:
            budget = tuning.alpha_e * max(path.least_h(at.velocity), _LEAST_BUDGET)
            rest_velocity = at.velocity + tuning.response_time * at.acceleration(choice.effort)
            energy = 0.5 * rest_velocity @ tuning.metric(at.inertia) @ rest_velocity
            if energy > budget:
                share = min(share, math.sqrt(budget / energy))
        if share == 1.0:
            return choice
        braking = Program(self._robot, centre, [], []).nearest_within_limits(braking)
        effort = np.clip(braking + share * (choice.effort - braking), -limit, limit)
        return Choice(effort, choice.limiting if choice.by_barrier else "total energy", True)

    def _fallen_band(self, forecast: Forecast) -> str:
        """Name a band whose joint has reached or passed a pose where efforts do not turn it."""
        for band in self._passive_bands:
            centred = forecast.position.copy()
            centred[band.joint] = band.center
            usual = np.linalg.inv(self._robot.inertia(centred))[band.joint] @ self._robot.actuation
            if forecast.gain[band.joint] @ usual <= _LEAST_COUPLING * (usual @ usual):
                return band.name
        return ""

    def _overloaded_joint(self, forecast: Forecast) -> str:
        """Name a joint of an arm that is too weak to hold this pose."""
        if not self._is_arm:
            return ""
        excess = np.abs(self._robot.gravity(forecast.position)) - self._robot.effort_limit
        return self._robot.command_names[int(np.argmax(excess))] if excess.max() > 0 else ""

    def _ordinary_status(self, choice: Choice, target: Array, centre: Forecast) -> Status:
        if not choice.by_barrier:
            return Status.OK if choice.effort is target else Status.LIMITED
        braking = braking_effort(centre, self.tuning)
        left, asked = (math.hypot(*(effort - braking)) for effort in (choice.effort, target))
        return Status.BLOCKED if left < _BLOCKED_SHARE * asked else Status.FILTERED

    def _added_by_driver(self, position: Array) -> Array | float:
        if not self._driver_adds_gravity:
            return 0.0
        return self._robot.gravity(position) @ self._robot.actuation


def _require_supported(robot: Robot, parameters: Parameters) -> None:
    if parameters.mode in ("kinematic", "energy_continuous"):
        raise ParameterError(
            f"'mode: {parameters.mode}' is for velocity commands. With 'command_interface: effort' "
            "use 'energy' or 'total_energy'; the printed torque laws are in `laws`."
        )
    if parameters.mode == "total_energy" and parameters.passive_joints:
        raise ParameterError(
            "'mode: total_energy' needs an actuator on every joint, since it brakes them all. "
            "With 'passive_joints' use 'energy'."
        )
    if parameters.keep_direction:
        raise ParameterError(
            "'keep_direction' is for velocity commands: scaling an effort keeps no path."
        )
    if not robot.has_inertia:
        raise ModelError(
            "'command_interface: effort' needs the robot's dynamics: give every link that a joint "
            "moves an <inertial> in the URDF."
        )
