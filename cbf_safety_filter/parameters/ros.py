"""The parameters that only the nodes use."""

from dataclasses import dataclass

from cbf_safety_filter.parameters import values
from cbf_safety_filter.parameters.fields import setting


@dataclass(frozen=True)
class RosParameters:
    """The part of `Parameters` that the library accepts and does not read."""

    urdf: str = setting(
        "",
        values.text,
        "A URDF or xacro file. Without it: `robot_description`, then the topic of that name.",
    )
    robot_description: str = setting("", values.text, "The URDF as text.")
    use_sim_time: bool = setting(False, values.flag, "Follow `/clock`.")
