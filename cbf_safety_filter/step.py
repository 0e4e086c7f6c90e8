"""One step of the filter, for every command interface: state, paths, barriers, program, result."""

import math

import numpy as np

from cbf_safety_filter.actuation.interface import Actuation, State
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.barrier_set import BarrierSet
from cbf_safety_filter.compiled import kernel, pinned
from cbf_safety_filter.errors import SafetyFilterError
from cbf_safety_filter.geometry.matrices import inner
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.model.tool import tool_of
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.prediction import Choices
from cbf_safety_filter.program import energy
from cbf_safety_filter.program.barrier_rows import build_rows
from cbf_safety_filter.program.ladder import (
    Choice,
    load_kernels,
    nearest_rate,
    quick_rate,
    scaled_rate,
    within_energy,
)
from cbf_safety_filter.program.metric import tool_metric
from cbf_safety_filter.program.pinch import back_out
from cbf_safety_filter.program.projection import new_active_set
from cbf_safety_filter.program.rows import NOBODY, new_rows
from cbf_safety_filter.program.setpoint_steps import shorten_step
from cbf_safety_filter.program.sight import look_ahead
from cbf_safety_filter.program.waivers import new_waivers
from cbf_safety_filter.result import FilterResult, Status

_BLOCKED_BELOW = 0.05  # of the wished speed


class UnpredictableError(SafetyFilterError):
    """The model diverges from this state, as it does far beyond the speed limits."""


class SampledLaw:
    """Keeps the whole of the arm's stopping paths, and its energy along them, in the safe set.

    Attributes:
        alpha_e: The braking force in use, N.
    """

    def __init__(
        self, robot: Robot, actuation: Actuation, barriers: BarrierSet, parameters: Parameters
    ) -> None:
        self._robot, self._actuation, self._barriers = robot, actuation, barriers
        self._keeps_direction = parameters.keep_direction
        self._moves_setpoint = parameters.command_interface == "position"
        self._tool = tool_of(robot, parameters)
        self._has_metric = actuation.has_metric or self._tool is not None
        self._kind = energy.KINDS[parameters.mode]
        self._waivers, self._active = new_waivers(), new_active_set(len(robot.command_names))
        self._way_out = np.zeros(len(robot.joint_names))
        self._make_rows()
        self.configure(parameters)
        load_kernels(self._rows)
        back_out(barriers.body, barriers.knots, barriers.samples, self._rows, self._way_out)
        _is_blocked(np.zeros(0), np.zeros(0), actuation.prediction.choices)

    def configure(self, parameters: Parameters) -> None:
        """Take over the parameters that may change while the filter runs, and the robot's parts."""
        robot, self._alpha = self._robot, parameters.alpha
        size = len(robot.joint_names)
        self._energy = energy.new_energy(size, self._kind, robot.inertia_bound_in_use)
        self.alpha_e = self._energy.terms["alpha_e"] = (
            parameters.alpha_e
            or self._actuation.default_alpha_e
            or energy.default_alpha_e(robot, self._barriers.levers)
        )

    def reset(self) -> None:
        """Forget how deep each pair was let into its margin."""
        self._waivers["steps_left"] = 0

    def step(self, state: State, nominal: Array | None) -> FilterResult:
        """Filter `nominal`. Without one, come to rest as far as that is safe."""
        actuation, barriers = self._actuation, self._barriers
        prediction, knots = actuation.prediction, barriers.knots

        actuation.predict(state)
        if not _is_finite(prediction.paths.positions):  # no barrier would see such a path
            raise UnpredictableError("No stop can be predicted. Are the velocities in SI units?")
        wish = actuation.wish(nominal)
        decay = look_ahead(
            prediction, self._alpha, barriers.body, barriers.levers, self._energy, knots
        )
        if barriers.sample(prediction.paths) > self._room:
            self._make_rows()
        count, least_h, nearest, clearance, energy_barrier, broken, endangered = build_rows(
            prediction, self._energy, decay, knots.search, barriers.samples, self._rows
        )

        # An endangered stop shows that the rows have been wrong, so the wish gets no say.
        target = wish if endangered == NOBODY else prediction.choices.hard_braking
        if endangered == NOBODY and barriers.other_joints.are_moving and not self._keeps_direction:
            endangered = back_out(barriers.body, knots, barriers.samples, self._rows, self._way_out)
            target = wish if endangered == NOBODY else self._way_out[: len(wish)]
        choice = self._choose(target, count, state.position)
        if self._kind == energy.TOTAL:
            rate = within_energy(choice.rate, prediction.choices, self._energy, least_h)
            blamed = rate is not choice.rate and choice.owner < 0
            choice = Choice(rate, nearest if blamed else choice.owner, choice.satisfied)
        if self._moves_setpoint:
            owner = shorten_step(prediction, barriers.samples, choice.rate)
            if choice.owner < 0 <= owner:
                choice = choice._replace(owner=owner)

        command = actuation.send(choice.rate)
        got, asked = (choice.rate, wish) if nominal is None else (command, nominal)
        correction = math.dist(got.tolist(), asked.tolist())
        status, limiting, detail = self._status(choice, wish, correction, broken, endangered)
        return FilterResult(
            command, status, limiting, clearance, energy_barrier, correction, detail
        )

    def _choose(self, target: Array, count: int, position: Array) -> Choice:
        choices, rows = self._actuation.prediction.choices, self._rows
        if self._keeps_direction:
            return scaled_rate(target, choices, rows, count)
        if self._tool:  # else joints that were not asked to move would stand in for a slow one
            target = self._actuation.within_limits(target)
        rate = np.empty(len(target))
        found, owner = quick_rate(target, self._has_metric, choices, rows, self._active, rate)
        if found:
            return Choice(rate, owner, True)
        tool = self._tool
        metric = tool_metric(tool, position, len(rate)) if tool else self._actuation.metric()
        return nearest_rate(target, choices, rows, count, metric)

    def _status(
        self, choice: Choice, wish: Array, correction: float, broken: int, endangered: int
    ) -> tuple[Status, str, str]:
        """Return the status, the limiting constraint and the detail."""
        unmet = endangered if endangered != NOBODY or choice.satisfied else choice.owner
        if fault := self._actuation.fault(self._name(unmet)):
            return fault
        if broken != NOBODY:
            return Status.RECOVERING, self._name(broken), ""
        if endangered != NOBODY or not choice.satisfied:
            return Status.INFEASIBLE, self._name(unmet), ""
        if choice.owner >= 0:
            blocked = _is_blocked(choice.rate, wish, self._actuation.prediction.choices)
            return Status.BLOCKED if blocked else Status.FILTERED, self._name(choice.owner), ""
        if not correction:
            return Status.OK, "", ""
        limiting = self._name(choice.owner) or self._actuation.bound_reached(choice.rate, wish)
        return Status.LIMITED, limiting, ""

    def _name(self, owner: int) -> str:
        if owner >= 0:
            return self._barriers.name(self._barriers.samples.records[owner])
        if owner == NOBODY:
            return ""
        commanded = -1 - owner < len(self._robot.command_names)
        return f"{self._robot.joint_names[-1 - owner]} / {'effort' if commanded else 'speed'} limit"

    def _make_rows(self) -> None:
        robot, self._room = self._robot, len(self._barriers.samples.records)
        room = self._room * len(self._actuation.prediction.paths.starts) + 2 * len(
            robot.joint_names
        )
        self._rows = new_rows(len(robot.command_names), room, self._waivers)


@pinned
@kernel
def _is_finite(positions: Array) -> bool:
    total = 0.0
    for position in positions:
        total += inner(position, position)
    return math.isfinite(total)


@pinned
@kernel
def _is_blocked(rate: Array, wish: Array, choices: Choices) -> bool:
    """Nearly still against a barrier, and not merely setting off."""
    for j in range(len(rate)):
        if abs(rate[j] - choices.previous[j]) >= 0.05 * (choices.upper[j] - choices.lower[j]):
            return False
    return inner(rate, rate) < _BLOCKED_BELOW**2 * inner(wish, wish)
