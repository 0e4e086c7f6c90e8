"""The parameters of a source of point clouds."""

from dataclasses import dataclass

from cbf_safety_filter.parameters import values
from cbf_safety_filter.parameters.fields import setting

MAX_SOURCES = 16


@dataclass(frozen=True)
class PointCloud:
    """One camera or scanner. `set_points` with a name that is not declared takes the defaults."""

    topic: str = setting("", values.text, "Its PointCloud2 topic. A node needs it.")
    required: bool = setting(True, values.flag, "A node stops the arm unless clouds keep coming.")
    timeout: float = setting(
        0.5, values.between(0.001, 3600.0), "Age at which a required source is stale, s."
    )
    camera_frame: str = setting(
        "",
        values.text,
        "Where the camera is, if its clouds come in another frame. Default: the cloud's frame, "
        "unless that is the root.",
    )
    resolution: float = setting(
        0.01, values.between(0.002, 0.2), "The edge of the cells in which points are merged, m."
    )
    padding: float = setting(
        0.02,
        values.between(0.0, 0.5),
        "Points this near the arm are taken for its own, m. It must cover the errors of depth, "
        "calibration and timing.",
    )
    forget_after: int = setting(
        3,
        values.count(1, 1000),
        "Clouds in a row that must show a place empty before what was there is forgotten.",
    )
    blank_is_empty: bool = setting(
        True,
        values.flag,
        "Whether no depth, where a camera that has not moved had some, shows that place empty.",
    )
    allowed_links: tuple[str, ...] = setting(
        (), values.names, "Links and attachments that may touch these points."
    )
