"""Effort commands, for a fully actuated arm or for a robot with passive joints."""

import numpy as np

from cbf_safety_filter.actuation.dynamics import new_dynamics, read_masses
from cbf_safety_filter.actuation.forecast import coast, forecast, new_forecasts
from cbf_safety_filter.actuation.history import new_history, remember
from cbf_safety_filter.actuation.holding import Balance, Hold
from cbf_safety_filter.actuation.interface import Actuation, Fault, State
from cbf_safety_filter.actuation.rest_point import narrow_bounds, new_midway, predict_rest, rate_for
from cbf_safety_filter.actuation.tuning import band_alpha_e, braking_trials, tune
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.band import bands_from
from cbf_safety_filter.errors import ModelError, ParameterError
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.prediction import new_prediction
from cbf_safety_filter.result import Status

_LEAST_COUPLING = 0.05  # share of a band's coupling at its center, below which it counts as lost
_ROUNDING = 1e-6  # rad/s or m/s
_SATURATED = 1.0 - 1e-4  # of an effort limit


class EffortActuation(Actuation):
    """Plans a stop that brakes to the rest point, and measures efforts by Gauss's principle.

    That is |du|^2 = du' B' D^-1 B du, so a correction is a force along the barrier's normal, like
    a contact. The paper's Euclidean distance brakes a whole arm through its lightest wrist joint.
    """

    has_metric = True

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        _require_supported(robot, parameters)
        self._robot, self._parameters = robot, parameters
        n, m = robot.actuation.shape
        self._bands = [band for band in bands_from(robot, parameters) if band.joint >= m]
        self._history = new_history(m, 1.0 / parameters.rate, parameters.servo.delay)
        self._dynamics, self._trials = new_dynamics(robot), braking_trials(robot)
        self._forecasts = new_forecasts(n, robot.effort_limit, parameters.servo.delay)
        self._midway = new_midway(m, robot.velocity_limit)
        self.prediction = new_prediction(n, m, [2] * len(self._forecasts.delays))
        self._loads = self.prediction.choices.loads[:m]
        self._added = self._forecasts.weight[:m] if parameters.driver_adds_gravity else np.zeros(m)
        self._hold = Hold(robot) if n == m else Balance(robot, self._bands)
        self.default_alpha_e = band_alpha_e(robot, self._bands)
        self._wish, self._rate, self._effort = np.zeros((3, m))
        self._nominal: Array | None = None
        self._lost = ""
        self.read_masses()
        self.reset()

    def read_masses(self) -> None:
        """Take over the robot's masses, and the braking time that they need."""
        read_masses(self._robot, self._dynamics)
        self._tuning = tune(self._robot, self._parameters, self._dynamics, self._trials)

    def reset(self) -> None:
        """Forget past states and commands."""
        self._history.forget()
        self._hold.release()
        self._seen = self._coasted = False

    def predict(self, state: State) -> None:
        """Write `prediction`."""
        forecasts, midway, choices = self._forecasts, self._midway, self.prediction.choices
        forecast(state, not self._coasted, self._history, self._dynamics, forecasts)
        self._seen, self._coasted = True, state.position is forecasts.last_position
        self._lost = self._find_lost_band()
        clock, inertia = self._history.clock, self._dynamics.inertia
        predict_rest(state, self._tuning, clock, inertia, forecasts, midway, self.prediction)
        if self._lost:
            choices.lower[:] = choices.upper[:] = choices.hard_braking

    def wish(self, nominal: Array | None) -> Array:
        """Return the rate of an effort. Without one, come to rest and hold."""
        self._nominal, wish, midway = nominal, self._wish, self._midway
        if nominal is None:
            wish[:] = self._hold.rate(midway, self._forecasts.disturbances[-1], self._tuning)
        else:
            self._hold.release()
            rate_for(nominal + self._added, self._tuning.response_time, midway, wish)
        narrow_bounds(wish, midway.speed_limit, self.prediction.choices, self.prediction.paths)
        return wish

    def metric(self) -> Array:
        """Return the inertia that the commanded joints feel, over the first joint's."""
        return self._loads / self._loads.item(0)

    def send(self, rate: Array) -> Array:
        """Return the effort for a rate, and remember it."""
        limit, nominal = self._robot.effort_limit, self._nominal
        if nominal is not None and rate.tolist() == self._wish.tolist():
            effort, command = nominal + self._added, nominal.copy()
        else:
            effort = self._loads.dot(rate) + self._midway.offset
            command = effort - self._added
        if (saturated := abs(effort) > _SATURATED * limit).any():
            effort = np.where(saturated, np.copysign(limit, effort), effort)
            command = effort - self._added
        self._rate, self._effort = rate, effort
        remember(effort, self._history)
        return command

    def brake(self, t: float, state: State | None) -> Array:
        """Return the effort that brakes and holds, or the nearest within the limits."""
        if state is None:
            return self.last_resort()
        self.predict(state)
        rate = self.wish(None)
        within = abs(self._loads.dot(rate) + self._midway.offset) <= self._robot.effort_limit
        return self.send(rate if within.all() else self.prediction.choices.hard_braking)

    def last_resort(self) -> Array:
        """Return zeros: if no state was ever seen, the robot's weight is unknown."""
        return np.zeros(len(self._wish))

    def state_for_stop(self, t: float, state: State | None) -> State | None:
        """Return the state, or else the model's, which the robot follows only for a while."""
        if state is not None or not self._seen:
            return state
        forecasts = self._forecasts
        coast(t, self._history, self._dynamics, forecasts)
        position, velocity = forecasts.last_position, forecasts.last_velocity
        return State(position, velocity, t, np.zeros(len(position)))

    def bound_reached(self, rate: Array, wish: Array) -> str:
        """Name the speed limit that binds, or else the effort limit that is nearest."""
        joint, excess = self._overspeed(rate)
        if excess > -_ROUNDING:
            return f"{self._robot.joint_names[joint]} / speed limit"
        shares = abs(self._effort) / self._robot.effort_limit
        return f"{self._robot.joint_names[shares.argmax()]} / effort limit"

    def fault(self, unmet: str) -> Fault | None:
        """Name a lost coupling, or what the effort limits did not allow."""
        names, limit = self._robot.joint_names, self._robot.effort_limit
        if self._lost:
            detail = f"The actuators have lost their inertial coupling with '{self._lost}'."
            return Fault(Status.COUPLING_LOST, self._lost, detail)
        if len(limit) == len(names):
            excess = abs(self._forecasts.weight) - limit
            if excess[joint := int(excess.argmax())] > 0.0:
                detail = f"'{names[joint]}' cannot carry the arm's weight within its effort limit."
                return Fault(Status.EFFORT_EXHAUSTED, f"{names[joint]} / effort limit", detail)
        if unmet and (abs(self._effort) >= limit).any():
            detail = f"Keeping '{unmet}' takes more effort than the limits allow."
            return Fault(Status.EFFORT_EXHAUSTED, unmet, detail)
        if self._bands and not unmet:  # to halt a band's joint comes before the speed limits
            joint, overspeed = self._overspeed(self._rate)
            if overspeed > _ROUNDING:
                unmet = f"{names[joint]} / speed limit"
        if unmet:
            return Fault(Status.INFEASIBLE, unmet, f"No effort keeps '{unmet}' and all else.")
        return None

    def _overspeed(self, rate: Array) -> tuple[int, float]:
        """Return the joint whose rate is furthest beyond its speed limit's bound, and how far."""
        midway, m = self._midway, len(rate)
        excess = np.maximum(rate - midway.fastest[:m], midway.slowest[:m] - rate)
        return int(excess.argmax()), excess.max()

    def _find_lost_band(self) -> str:
        """Name a band whose joint has reached or passed a pose where efforts do not turn it.

        The planned stop halts the joints of the bands, unless one is lost.
        """
        forecasts, m, lost = self._forecasts, len(self._wish), ""
        for band in self._bands:
            centred = forecasts.last_position.copy()
            centred[band.joint] = band.center
            usual = np.linalg.inv(self._robot.inertia(centred))[band.joint, :m]
            if forecasts.mobilities[-1, band.joint, :m].dot(usual) <= _LEAST_COUPLING * usual.dot(
                usual
            ):
                lost = band.name
        for band in self._bands:
            self._midway.halted[band.joint] = not lost
        return lost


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
