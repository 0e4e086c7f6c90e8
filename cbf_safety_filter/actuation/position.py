"""Position commands to a servo that lags them: dq/dt = (c - q) / lag.

Differentiated, this is a velocity servo whose command is the speed of the setpoint c. So the
setpoint is filtered as a velocity, and the arm comes to rest wherever the setpoint does.
"""

import math
from typing import NamedTuple

import numpy as np

from cbf_safety_filter.actuation.commands import Commands, Limits, approach
from cbf_safety_filter.actuation.history import History, begin_step, mean_sent
from cbf_safety_filter.actuation.interface import State
from cbf_safety_filter.actuation.planned_stop import PLANNED_BRAKING
from cbf_safety_filter.actuation.stopping_paths import assume_steady
from cbf_safety_filter.actuation.velocity import VelocityActuation
from cbf_safety_filter.arrays import Array
from cbf_safety_filter.compiled import by_reference, kernel, pinned
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.geometry.matrices import copy
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.prediction import Paths

# A setpoint stands while a step is late, and would leap if it made up for all of that time.
_LONGEST_STEP, _MOST_PERIODS = 0.02, 2.5  # s, or so many periods if that is longer
_COUNT = 0.0015  # rad or m: of a 12-bit encoder
_RESTING_LEAD = 0.2  # rad or m: more than a servo that works rests beside its setpoint


@by_reference
class Tracker(NamedTuple):
    """The setpoint and its target.

    Attributes:
        setpoint: c, the last command.
        target, target_speed: The last nominal, NaN if there was none, and how fast it came there.
        own: That speed if the target moves smoothly and within the limits, else zero.
        reaching: The speed that takes the setpoint to the target in this step.
        wished: The speed to ask for.
        start: The servo's velocity, as the setpoint's lead implies it.
        strain: That lead, over the most that the declared servo explains.
    """

    setpoint: Array
    target: Array
    target_speed: Array
    own: Array
    reaching: Array
    wished: Array
    start: Array
    strain: Array


class PositionActuation(VelocityActuation):
    """Moves a setpoint towards each target within the limits. A stop holds the setpoint."""

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        if parameters.servo.gain or parameters.mode == "energy_continuous":
            raise ParameterError(
                "'servo.gain' and 'mode: energy_continuous' are for velocity commands. With "
                "'command_interface: position', give the lag as 'servo.time_constant'."
            )
        self._tracker = Tracker(*np.full((8, len(robot.joint_names)), np.nan))
        self._held = np.zeros(0)
        super().__init__(robot, parameters)
        self._lags = self._drive.declared * parameters.servo.safety_factor
        self._delay = parameters.servo.delay
        lead = robot.velocity_limit * (self._delay + self._lags + 1.0 / parameters.rate)
        self._leash = np.where(robot.is_gripper, np.inf, lead + _RESTING_LEAD)  # it may squeeze
        self._count_as_speed = _COUNT / (self._delay + self._lags.max() + 1.0 / parameters.rate)
        self._straight = parameters.keep_direction or bool(parameters.tool_frame)

    def reset(self) -> None:
        """Forget past states and commands. The next setpoint starts from the measured position."""
        super().reset()
        self._held = np.zeros(0)

    def predict(self, state: State) -> None:
        """Write `prediction`."""
        drive, tracker = self._drive, self._tracker
        _catch_up(
            state, self._delay, self._lags, self._leash, drive.limits.speed, drive.history, tracker
        )
        # The velocities' noise moves no path here. Only that of the positions excuses anything.
        error = np.minimum(state.velocity_error, self._count_as_speed)
        self._predict(state._replace(velocity_error=error), tracker.start)
        _lag_behind_setpoint(self.prediction.paths)

    def wish(self, nominal: Array | None) -> Array:
        """Return the rate that brings the setpoint to a target. Without one, brake."""
        if nominal is None:
            self._tracker.target[:] = self._tracker.reaching[:] = np.nan
            return super().wish(None)
        _track(nominal, self._straight, self._drive.limits, self._drive.commands, self._tracker)
        return super().wish(self._tracker.wished)

    def send(self, rate: Array) -> Array:
        """Return the next setpoint, and remember it."""
        command = super().send(rate)
        if _move_setpoint(self._drive.commands, self._tracker, command):
            self._held = command
        return command.copy()

    def brake(self, t: float, state: State | None) -> Array:
        """Slow the setpoint to a halt. With no state, the last one stands in for the arm."""
        if state is None and len(self._held):
            state = State(self._held, self._zeros, t, self._zeros)
        return self.last_resort() if state is None else super().brake(t, state)

    def last_resort(self) -> Array:
        """Return the last setpoint. Before any state there is none, and the command is empty."""
        return self._held.copy()

    def bound_reached(self, rate: Array, wish: Array) -> str:
        """Name a joint that does not follow its setpoint, or else the limit."""
        strain = np.abs(self._tracker.strain)
        if strain[joint := strain.argmax()] > 1.0:
            return f"{self._robot.joint_names[joint]} / following error"
        return super().bound_reached(rate, wish)


@pinned
@kernel
def _catch_up(
    state: State,
    delay: float,
    lags: Array,
    leash: Array,
    limit: Array,
    history: History,
    tracker: Tracker,
) -> None:
    """Begin the step, and write the velocity with which the slowest servo ends at the setpoint."""
    start = tracker.start
    for i in range(len(start)):
        start[i] = 0.0
    if not begin_step(state.t, history):
        assume_steady(state.velocity, limit, start, history)
        copy(tracker.setpoint, state.position)
        for i in range(len(start)):
            tracker.target[i] = math.nan
    clock = history.clock[0]
    clock.elapsed = min(clock.elapsed, max(_LONGEST_STEP, _MOST_PERIODS * clock.period))
    if delay > 0.0:
        mean_sent(history, 0.0, delay, start)
    for i in range(len(start)):
        start[i] = (tracker.setpoint[i] - delay * start[i] - state.position[i]) / lags[i]
        tracker.strain[i] = (tracker.setpoint[i] - state.position[i]) / leash[i]


@pinned
@kernel
def _lag_behind_setpoint(paths: Paths) -> None:
    """Joints of unequal lag part on the way and meet at the end."""
    end = len(paths.nodes) - 1
    for node in range(paths.starts[1] - 1, end + 1):
        for i in range(paths.overruns.shape[1]):
            paths.overruns[node, i] -= paths.overruns[end, i]


@pinned
@kernel
def _track(
    target: Array, straight: bool, limits: Limits, commands: Commands, tracker: Tracker
) -> None:
    """Write the speed to ask for: the target's own if it is smooth, and an approach to it."""
    step, arrives, least_share = commands.timing[0].elapsed, True, 1.0
    for i in range(len(target)):
        acceleration, jerk = limits.acceleration[i], limits.jerk[i]
        followed = tracker.setpoint[i] == tracker.target[i]
        speed = (target[i] - tracker.target[i]) / step
        smooth = abs(speed - tracker.target_speed[i]) <= acceleration * step
        own = tracker.own[i] = speed if smooth and abs(speed) <= limits.speed[i] else 0.0
        reaching = tracker.reaching[i] = (target[i] - tracker.setpoint[i]) / step
        tracker.target[i], tracker.target_speed[i] = target[i], speed
        # To arrive is of use only at a speed from which the setpoint can stay with the target.
        stays = followed or abs(reaching - own) <= min(acceleration, jerk * step / 3.0) * step
        share = 1.0
        if reaching != own:
            error = abs(reaching - own) * step
            share = _closing_speed(error, acceleration, jerk, step) * step / error
            least_share = min(least_share, share, limits.speed[i] * step / error)
        reaches = stays and commands.lowest[i] <= reaching <= commands.highest[i]
        tracker.wished[i] = reaching if reaches else own + share * (reaching - own)
        arrives &= reaches
    if straight and not arrives:
        for i in range(len(target)):
            tracker.wished[i] = tracker.own[i] + least_share * (
                tracker.reaching[i] - tracker.own[i]
            )
    _wait_for_servo(straight, tracker)


@kernel
def _wait_for_servo(straight: bool, tracker: Tracker) -> None:
    """Halt a setpoint that has left its joint behind. Once free, the joint would leap after it."""
    for i in range(len(tracker.wished)):
        if abs(tracker.strain[i]) > 1.0 and tracker.strain[i] * tracker.wished[i] > 0.0:
            for j in range(len(tracker.wished)):
                if straight or j == i:
                    tracker.wished[j] = 0.0


@kernel
def _closing_speed(error: float, acceleration: float, jerk: float, step: float) -> float:
    """Return a speed from which the setpoint can stop within `error`, with room to spare."""
    speed = approach(error, PLANNED_BRAKING * acceleration, step)
    if jerk < math.inf:  # a stop at the jerk limit takes a time of the order (error / jerk)^(1/3)
        speed = min(speed, error / (2.0 * (step + (error / jerk) ** (1.0 / 3.0))))
    return speed


@pinned
@kernel
def _move_setpoint(commands: Commands, tracker: Tracker, command: Array) -> bool:
    """Turn `command` from a speed into the next setpoint. Return whether that is finite."""
    finite = True
    for i in range(len(command)):
        moved = tracker.setpoint[i] + commands.timing[0].elapsed * command[i]
        command[i] = tracker.target[i] if command[i] == tracker.reaching[i] else moved
        tracker.setpoint[i] = command[i]
        finite &= math.isfinite(command[i])
    return finite
