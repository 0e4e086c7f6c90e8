"""The filter's parameters: each one's default, rule and description, stated once."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cbf_safety_filter.parameters import values
from cbf_safety_filter.parameters.clouds import MAX_SOURCES, PointCloud
from cbf_safety_filter.parameters.effort import EffortParameters
from cbf_safety_filter.parameters.fields import named, section, setting
from cbf_safety_filter.parameters.ros import RosParameters
from cbf_safety_filter.parameters.shapes import Attachment, Obstacle

MAX_OBSTACLES = 10_000
MAX_ATTACHMENTS = 100
CAUTIOUS_TIME_CONSTANT = 0.15
DEFAULT_ACCELERATION = 10.0

PerJoint = tuple[float, ...]
_positives = values.several(values.positive)
_numbers = values.several(values.number)


@dataclass(frozen=True)
class Servo:
    """How the arm's velocity servo follows a command, at its slowest."""

    gain: PerJoint = setting(
        (), _positives, "The paper's K_vel, N m s/rad: one number, or one a joint."
    )
    time_constant: PerJoint = setting(
        (),
        values.several(values.between(0.0, 5.0)),
        "The slowest first-order lag, s: one number, or one a joint. With neither this nor "
        f"`gain`, {CAUTIOUS_TIME_CONSTANT} is assumed.",
    )
    delay: float = setting(
        0.03, values.between(0.0, 1.0), "Longest time from measuring a state to acting on it, s."
    )
    takeover: float | None = setting(
        None,
        values.between(0.0, 1.0),
        "How long a last velocity command may stand before something else stops the arm, s. "
        "Default: the watchdog's time in a node, and 0 in the library.",
    )
    safety_factor: float = setting(
        1.5,
        values.between(1.0, 10.0),
        "Stops are planned for a servo this many times slower than declared. 1.5 is the lag of an "
        "arm that is 20% heavier with 20% less gain.",
    )
    gravity_compensated: bool = setting(
        True, values.flag, "Whether the servo carries the arm's weight. False needs `gain`."
    )
    rotor_inertia: PerJoint = setting(
        (0.0,),
        values.several(values.non_negative),
        "Motor inertia at the joint, kg m^2, which URDFs omit: one number, or one a joint.",
    )

    def __post_init__(self) -> None:
        if self.gain and self.time_constant:
            raise ValueError("takes 'gain' or 'time_constant', not both")
        if not self.gravity_compensated and not self.gain:
            raise ValueError("needs 'gain' to work out the sag when 'gravity_compensated' is false")


@dataclass(frozen=True)
class Limits:
    """Joint limits: one number, or one a joint."""

    velocity: PerJoint = setting((), _positives, "rad/s or m/s. Default: the URDF's.")
    acceleration: PerJoint = setting(
        (),
        _positives,
        "How fast a velocity command may change, rad/s^2 or m/s^2. Default: "
        f"{DEFAULT_ACCELERATION:g}, for a joint that `file` gives none.",
    )
    effort: PerJoint = setting((), _positives, "N m or N. Default: the URDF's.")
    lower: PerJoint = setting((), _numbers, "Lowest position, rad or m. Default: the URDF's.")
    upper: PerJoint = setting((), _numbers, "Highest position, rad or m. Default: the URDF's.")
    position_margin: float = setting(
        0.01,
        values.non_negative,
        "Distance kept from a position limit, rad or m: from 0.002 to 2% of the joint's range.",
    )
    jerk: PerJoint = setting(
        (),
        _positives,
        "How fast a command's acceleration may change, rad/s^3 or m/s^3. Default: no limit.",
    )
    file: str = setting(
        "",
        values.text,
        "MoveIt's joint_limits.yaml. It narrows the URDF's limits, and the other `limits` "
        "override it.",
    )


@dataclass(frozen=True)
class Inertia:
    """Corollary 1's bound, in place of the URDF's inertia matrix."""

    use_bound: bool = setting(
        False, values.flag, "Take the kinetic energy as c_u |dq|^2, with c_u found from the URDF."
    )
    bound: float | None = setting(
        None,
        values.positive,
        "Your own c_u, kg m^2: at least half the inertia matrix's largest eigenvalue. Implies "
        "`use_bound`.",
    )


@dataclass(frozen=True)
class FilterParameters:
    """The part of `Parameters` that every filter reads."""

    package_dirs: tuple[str, ...] = setting(
        (), values.several(values.text), "Where `package://` is looked up, before the ament index."
    )
    xacro_args: tuple[str, ...] = setting(
        (), values.assignments, "The arguments of a xacro URDF or SRDF, each as `name:=value`."
    )
    srdf: str = setting("", values.text, "A file whose `disable_collisions` pairs are left out.")
    scene: str = setting(
        "",
        values.text,
        "A MoveIt scene, as `.scene` text or a PlanningScene in YAML. Its objects join "
        "`obstacles` and `attachments`.",
    )
    joints: tuple[str, ...] = setting(
        (),
        values.names,
        "Commanded joints, in the controller's order. Default: the controller's own list in a "
        "node, and every joint that is neither fixed, passive nor a mimic in the library.",
    )
    rate: float = setting(100.0, values.between(1.0, 1e6), "Control rate, Hz.")
    mode: str = setting(
        "energy",
        values.choice("energy", "total_energy", "kinematic", "energy_continuous"),
        "`energy` bounds the energy of approach, `total_energy` all kinetic energy, and "
        "`kinematic` none. `energy_continuous` is Theorem 3 as printed, and is not safe.",
    )
    alpha: float = setting(
        10.0, values.positive, "How fast a barrier may fall towards zero, 1/s.", live=True
    )
    alpha_e: float | None = setting(
        None,
        values.positive,
        "Braking force, N: the energy allowed for each metre of clearance. Default: from the "
        "arm's effort limits and reach.",
        live=True,
    )
    margin: float = setting(0.02, values.between(0.0, 10.0), "Clearance to keep, m.", live=True)
    keep_direction: bool = setting(
        False, values.flag, "Only scale the nominal, so that a planned path is never left."
    )
    tool_frame: str = setting(
        "",
        values.text,
        "A link or attachment. Corrections are then the smallest in its motion, not in the "
        "joints', and twists refer to it.",
    )
    self_collision: bool = setting(True, values.flag, "Keep the arm's links apart.")
    shape_tolerance: float = setting(
        0.02,
        values.between(0.002, 1.0),
        "How far the capsules of `capsules()` should stick out at most, m. The barriers use the "
        "true shapes.",
    )
    servo: Servo = section(Servo)
    limits: Limits = section(Limits)
    inertia: Inertia = section(Inertia)
    obstacles: Mapping[str, Obstacle] = named(Obstacle, MAX_OBSTACLES)
    attachments: Mapping[str, Attachment] = named(Attachment, MAX_ATTACHMENTS)
    point_clouds: Mapping[str, PointCloud] = named(PointCloud, MAX_SOURCES)


@dataclass(frozen=True)
class Parameters(RosParameters, EffortParameters, FilterParameters):
    """Everything that the library and the nodes can be told. SI units, in the URDF's root frame.

    `warnings` is no setting: it names the keys of the source that were not read.
    """

    warnings: tuple[str, ...] = field(default=(), compare=False)
