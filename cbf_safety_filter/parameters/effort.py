"""The parameters of robots that take effort commands."""

from dataclasses import dataclass

from cbf_safety_filter.parameters import values
from cbf_safety_filter.parameters.fields import setting


@dataclass(frozen=True)
class EffortParameters:
    """The part of `Parameters` that selects and shapes effort control."""

    command_interface: str = setting(
        "velocity",
        values.choice("velocity", "effort"),
        "What commands are: `velocity` or `effort`.",
    )
    passive_joints: tuple[str, ...] = setting(
        (), values.names, "Joints without an actuator. They are in the state, not in the command."
    )
