"""The parameters of robots that take effort commands, and the bands that keep passive joints."""

from collections.abc import Mapping
from dataclasses import dataclass

from cbf_safety_filter.parameters import values
from cbf_safety_filter.parameters.fields import named, setting

MAX_BANDS = 100


@dataclass(frozen=True)
class Band:
    """The barrier h = half_width^2 - (position - center)^2 on one joint."""

    joint: str = setting("", values.text, "The joint to keep in the band, commanded or passive.")
    center: float = setting(0.0, values.number, "The middle of the band, rad or m.")
    half_width: float = setting(
        None, values.positive, "How far the joint may be from `center`, rad or m. Required."
    )

    def __post_init__(self) -> None:
        for name in ("joint", "half_width"):
            if not getattr(self, name):
                raise ValueError(f"needs '{name}'")


@dataclass(frozen=True)
class EffortParameters:
    """The part of `Parameters` that selects and shapes effort control."""

    command_interface: str = setting(
        "velocity",
        values.choice("velocity", "position", "effort"),
        "What commands are: `velocity`, `position` or `effort`.",
    )
    passive_joints: tuple[str, ...] = setting(
        (), values.names, "Joints without an actuator. They are in the state, not in the command."
    )
    driver_adds_gravity: bool = setting(
        False,
        values.flag,
        "Whether the driver adds the arm's weight to every effort command, so that zero holds it.",
    )
    bands: Mapping[str, Band] = named(Band, MAX_BANDS)
