"""What differs between command interfaces."""

from typing import NamedTuple

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.prediction import Prediction
from cbf_safety_filter.result import Status


class State(NamedTuple):
    """Finite joint positions and velocities at the time `t`, and a bound on the latter's noise."""

    position: Array
    velocity: Array
    t: float
    velocity_error: Array


class Fault(NamedTuple):
    """A reason of the actuation's own why a barrier cannot be kept."""

    status: Status
    limiting: str
    detail: str


class Actuation:
    """Turns commands into rates and back, and predicts the stop. It remembers what it sent.

    A step calls `predict`, `wish` and `send`, in that order. `brake` may come in place of any.

    Attributes:
        prediction: What `predict` last wrote.
        has_metric: Whether `metric` returns a matrix.
        default_alpha_e: A braking force that suits this robot, if its efforts say more than the
            arm's reach does.
    """

    prediction: Prediction
    has_metric = False
    default_alpha_e: float | None = None

    def read_masses(self) -> None:
        """Take over the robot's masses, after a payload has changed them."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget past states and commands."""
        raise NotImplementedError

    def predict(self, state: State) -> None:
        """Write `prediction`."""
        raise NotImplementedError

    def wish(self, nominal: Array | None) -> Array:
        """Return the rate that a nominal command asks for. Without one, that of coming to rest.

        This completes `prediction`, whose bounds it may narrow.
        """
        raise NotImplementedError

    def within_limits(self, rate: Array) -> Array:
        """Return a rate on the way to this one that the bounds allow, where that has a meaning."""
        return rate

    def metric(self) -> Array | None:
        """Return the matrix that measures a change of the rate, or None for the identity."""
        return None

    def send(self, rate: Array) -> Array:
        """Return the command for a rate, and remember it. An unchanged wish gives the nominal."""
        raise NotImplementedError

    def brake(self, t: float, state: State | None) -> Array:
        """Return, and remember, the next command of a stop that minds no barrier."""
        raise NotImplementedError

    def last_resort(self) -> Array:
        """Return what to send if even `brake` fails."""
        raise NotImplementedError

    def motor_stop_time(self) -> float:
        """Return how long the motors need to stop a velocity command, whatever the other limits."""
        return 0.0

    def state_for_stop(self, t: float, state: State | None) -> State | None:
        """Return the state from which to filter a stop, or None if `brake` is safe as it is."""
        return None

    def bound_reached(self, rate: Array, wish: Array) -> str:
        """Name the limit behind `Choices.lower` or `upper` that kept `rate` from `wish`."""
        raise NotImplementedError

    def fault(self, unmet: str) -> Fault | None:
        """Return what was wrong with the last command. `unmet` names a barrier that it misses."""
        return None
