"""The parameters that only the nodes use."""

from dataclasses import dataclass

from cbf_safety_filter.parameters import values
from cbf_safety_filter.parameters.fields import section, setting

_seconds = values.between(0.001, 3600.0)


@dataclass(frozen=True)
class ObstacleFeed:
    """Obstacles that arrive on the `obstacles` topic."""

    required: bool = setting(
        False, values.flag, "Stop the arm unless the `obstacles` topic keeps delivering."
    )
    timeout: float = setting(0.5, _seconds, "Silence after which a required feed is stale, s.")


@dataclass(frozen=True)
class LiveScene:
    """MoveIt's planning scene, as `move_group` keeps it."""

    topic: str = setting(
        "",
        values.text,
        "Follow the planning scene on this topic, which `move_group` calls "
        "`monitored_planning_scene`. The arm stays stopped until the whole scene is known.",
    )
    service: str = setting(
        "get_planning_scene", values.text, "Where the whole scene is asked for at the start."
    )
    timeout: float = setting(
        1.0, _seconds, "How long a change may take to be taken in before the arm stops for it, s."
    )


@dataclass(frozen=True)
class RosParameters:
    """The part of `Parameters` that the library accepts and does not read."""

    urdf: str = setting(
        "",
        values.text,
        "A URDF or xacro file. Without it: `robot_description`, then the topic of that name.",
    )
    robot_description: str = setting("", values.text, "The URDF as text.")
    use_sim_time: bool = setting(
        False, values.flag, "Predict in simulated time. Timeouts stay on the steady clock."
    )
    nominal_type: str = setting(
        "Float64MultiArray",
        values.choice("Float64MultiArray", "JointState", "JointJog", "TwistStamped"),
        "The nominal command's message: `Float64MultiArray`, `JointState`, `JointJog`, or "
        "`TwistStamped` for a twist of `tool_frame`.",
    )
    nominal_timeout: float = setting(
        0.2, _seconds, "Silence after which the nominal is dropped and the arm brakes, s."
    )
    state_timeout: float | None = setting(
        None,
        _seconds,
        "Age at which a joint's state is stale and the arm stops, s. Default: 0.1, or three "
        "periods if that is longer.",
    )
    state_jump: float = setting(
        0.1,
        values.positive,
        "How much further than its speed allows a joint may seem to move between two states, "
        "rad or m.",
    )
    latch_faults: bool = setting(
        False, values.flag, "After a fault, keep the arm stopped until `~/resume` is called."
    )
    controller: str = setting(
        "",
        values.text,
        "The controller node whose `joints` must agree with ours. Default: the output topic "
        "without its last part.",
    )
    watchdog_timeout: float | None = setting(
        None,
        values.between(0.03, 3600.0),
        "Silence of the filter after which the watchdog stops the arm, s. Default: 0.07, or three "
        "periods if that is longer.",
    )
    filter_node: str = setting(
        "",
        values.text,
        "For the watchdog: whose section to read, if its namespace has several filters.",
    )
    transform_timeout: float = setting(
        0.5, _seconds, "How long a message may wait for its transform before the arm stops, s."
    )
    obstacle_feed: ObstacleFeed = section(ObstacleFeed)
    planning_scene: LiveScene = section(LiveScene)
