"""The parameters of the nodes that work beside the filter: simulator, nominals and follower.

A setting that the filter also has defaults to the filter's value in the same file.
"""

from dataclasses import dataclass

from cbf_safety_filter.parameters import values
from cbf_safety_filter.parameters.fields import setting

_numbers = values.several(values.number)
_positives = values.several(values.positive)


@dataclass(frozen=True)
class Companion:
    """What every such node reads."""

    joints: tuple[str, ...] = setting((), values.names, "Commanded joints, in the filter's order.")
    rate: float = setting(100.0, values.between(1.0, 1e4), "Publishing rate, Hz.")
    urdf: str = setting(
        "", values.text, "A URDF or xacro file. Without it: `robot_description`, then the topic."
    )
    robot_description: str = setting("", values.text, "The URDF as text.")


@dataclass(frozen=True)
class SimRobotParameters(Companion):
    """Of `sim_robot`."""

    command_interface: str = setting(
        "velocity",
        values.choice("velocity", "position", "effort"),
        "Which controller to stand in for.",
    )
    initial_position: tuple[float, ...] = setting(
        (),
        _numbers,
        "One value a joint, passive ones last. Default: the URDF's ros2_control `initial_value`, "
        "else the centre of the joint's band, else zero, or mid-range if zero is near a limit.",
    )
    gain: tuple[float, ...] = setting(
        (), _positives, "The servo's K_vel, N m s/rad. Default: the filter's `servo.gain`."
    )
    time_constant: tuple[float, ...] = setting(
        (),
        values.several(values.non_negative),
        "A first-order lag in place of rigid-body dynamics, s; 0 is an ideal servo. Default: the "
        "filter's `servo.time_constant`, or 0.05 if there is no gain either.",
    )
    delay: float = setting(
        0.0, values.between(0.0, 10.0), "From receiving a command to acting on it, s."
    )
    lockstep: bool = setting(
        False,
        values.flag,
        "Wait for a command after each state, and stamp states with the simulated time.",
    )
    position_noise: float = setting(
        0.0, values.non_negative, "Standard deviation of the published positions, rad or m."
    )
    velocity_noise: float = setting(
        0.0, values.non_negative, "Standard deviation of the published velocities, rad/s or m/s."
    )

    def __post_init__(self) -> None:
        if self.gain and self.time_constant:
            raise ValueError("Give 'gain' or 'time_constant', not both")


@dataclass(frozen=True)
class NominalParameters(Companion):
    """Of `cart_pole_nominal`, and of every node that runs a script."""

    wait_for_subscribers: float = setting(
        1,
        values.non_negative,
        "Start once the command has this many subscribers, so that a recorder misses nothing.",
    )


@dataclass(frozen=True)
class CartesianNominalParameters(NominalParameters):
    """Of `cartesian_nominal`."""

    link: str = setting("tool0", values.text, "The link whose origin follows the path.")
    waypoints: tuple[float, ...] = setting(
        (), _numbers, "x, y, z of each point in turn, m. The path starts where the link is."
    )
    speed: float = setting(0.5, values.positive, "Peak speed along the path, m/s.")
    tracking_gain: float = setting(3.0, values.positive, "The paper's lambda, 1/s.")
    repeat: bool = setting(False, values.flag, "Go back and forth along the path for ever.")

    def __post_init__(self) -> None:
        if not self.waypoints or len(self.waypoints) % 3:
            raise ValueError("'waypoints' needs three numbers for each of one or more points")


@dataclass(frozen=True)
class FollowerParameters(Companion):
    """Of `trajectory_follower`."""

    tracking_gain: float = setting(
        4.0, values.positive, "Velocity added for each unit of position error, 1/s."
    )
    max_lag: float = setting(
        0.15,
        values.positive,
        "Error of a joint at which the trajectory's clock stands still, rad or m. It starts to "
        "slow at a third of this.",
    )
    goal_tolerance: float = setting(
        0.005, values.positive, "How near its last point each joint must end, rad or m."
    )
    stopped_velocity: float = setting(
        0.05, values.positive, "Speed under which a joint counts as at rest, rad/s or m/s."
    )
    blocked_after: float = setting(
        1.0, values.positive, "Time without progress after which the arm counts as blocked, s."
    )
    blocked_timeout: float = setting(
        10.0, values.non_negative, "Give up after being blocked this long, s; 0 waits for ever."
    )
    state_lost_after: float = setting(
        0.5, values.positive, "Give up after this long without a usable joint state, s."
    )
