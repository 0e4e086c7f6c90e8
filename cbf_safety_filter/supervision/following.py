"""Whether the arm follows its velocity or position commands as `servo` declares."""

import math
from collections import deque

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.estimation import TRACK_TIME
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.schema import CAUTIOUS_TIME_CONSTANT

_TOLERANCE = 0.05  # rad/s or m/s, for noise
_POSITION_TOLERANCE = 0.03  # rad or m, for sag and backlash
_COUPLING = 0.15  # of the fastest joint's speed, for what one joint's motion does to another
_PERSISTENCE = 0.1  # s outside the envelope before it counts
_REMEMBERED = 2.0  # s, so that a reader of /diagnostics sees it


class FollowingMonitor:
    """Keeps an envelope of the responses of every servo at least as fast as the declared one.

    The envelope widens at once to take in each command, and closes on the commands of the last
    `servo.delay` with the declared lag.
    """

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        self._robot, self._servo = robot, parameters.servo
        self._delay = self._servo.delay + 1.0 / parameters.rate + TRACK_TIME
        self._is_position = parameters.command_interface == "position"
        self._commands: deque[tuple[float, Array]] = deque(maxlen=10_000)
        self._low = self._high = np.zeros(len(robot.command_names))
        self._checked = self._found = -math.inf
        self._outside_since = math.inf
        self._finding = ""

    def record(self, t: float, command: Array) -> None:
        """Note a command that was sent. This is all that runs on the control path."""
        self._commands.append((t, command))

    def check(self, t: float, position: Array, velocity: Array) -> None:
        """Compare a measured state with the envelope; call it some 20 times a second."""
        commands = self._commands
        response = position if self._is_position else velocity
        while len(commands) > 1 and commands[1][0] < self._checked - self._delay:
            commands.popleft()
        if not commands or t <= self._checked:
            return
        recent = np.array([command for _, command in commands])
        low, high = recent.min(axis=0), recent.max(axis=0)
        if self._checked == -math.inf:
            self._low = self._high = response
            self._checked = t
        kept = np.exp((self._checked - t) / np.maximum(self._lag(position), 1e-6))
        self._low = low + kept * np.minimum(self._low - low, 0.0)
        self._high = high + kept * np.maximum(self._high - high, 0.0)
        self._checked = t

        excess = np.maximum(response - self._high, self._low - response) - self._tolerance(position)
        joint = int(np.argmax(excess))
        self._outside_since = min(self._outside_since, t) if excess[joint] > 0.0 else math.inf
        if t - self._outside_since >= _PERSISTENCE:
            self._found = t
            self._finding = (
                f"'{self._robot.command_names[joint]}' does not follow its commands as `servo` "
                f"declares: it {'was' if self._is_position else 'moved'} at "
                f"{response[joint]:.2f}, not between "
                f"{self._low[joint]:.2f} and {self._high[joint]:.2f}."
            )

    def finding(self, t: float) -> str:
        """Return the latest failure to follow in words, or nothing if there was none lately."""
        return self._finding if t - self._found < _REMEMBERED else ""

    def _lag(self, position: Array) -> Array:
        if not (self._servo.gain and self._robot.has_inertia):
            return np.array(self._servo.time_constant or CAUTIOUS_TIME_CONSTANT)
        root = np.sqrt(np.broadcast_to(self._servo.gain, position.shape))
        return np.linalg.eigvalsh(self._robot.inertia(position) / np.outer(root, root))[-1:]

    def _tolerance(self, position: Array) -> Array:
        if self._is_position:
            return np.full(position.shape, _POSITION_TOLERANCE)
        fastest = max(self._high.max(), -self._low.min())
        tolerance = np.full(position.shape, _TOLERANCE + _COUPLING * fastest)
        if not self._servo.gravity_compensated:
            tolerance += np.abs(self._robot.gravity(position)) / self._servo.gain
        return tolerance
