"""A nominal that arrives as twists of the tool."""

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.filter import SafetyFilter
from cbf_safety_filter.result import Status
from cbf_safety_filter.supervision.faults import Fault
from cbf_safety_filter.supervision.frames import Frames, MissingTransform
from cbf_safety_filter.supervision.nominal import Nominal
from cbf_safety_filter.twist import TwistJog


class TwistNominal(Nominal):
    """A twist holds like any nominal, and is turned into a joint command anew at every step."""

    def __init__(self, safety: SafetyFilter, frames: Frames) -> None:
        super().__init__(safety.command_names, (), safety.parameters.nominal_timeout)
        self._jog = TwistJog(safety.robot, safety.parameters)
        self._is_position = safety.parameters.command_interface == "position"
        self._frames, self._frame = frames, frames.root

    def read_twist(self, twist: list[float], frame: str, now: float) -> None:
        """Take a linear and an angular velocity along a frame's axes. No name means the root."""
        self._frame = frame or self._frames.root
        self._take(twist, now)

    def command(self, position: Array, velocity: Array, now: float) -> Array | Fault:
        twist = self.current(now)
        if isinstance(twist, Fault):
            return twist
        try:
            axes = self._frames.pose(self._frame).rotation
        except MissingTransform as cause:
            return Fault(Status.INVALID_NOMINAL, f"The nominal has {cause}")
        if self._is_position:
            return self._jog.target(position if self.resting is None else self.resting, twist, axes)
        return self._jog.velocity(position, velocity, twist, axes)
