"""The marker reader against rclpy's own."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import Point
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA
from support.markers import marker
from visualization_msgs.msg import Marker, MarkerArray, UVCoordinate

from cbf_safety_filter.nodes.common.marker_reader import read_markers


def random_marker(random):
    def few():
        return range(random.integers(4))

    def text():
        return "für/"[: random.integers(5)] * int(random.integers(3))

    result = marker(
        random.normal(size=3),
        blank=Marker(),
        frame=text(),
        scale=random.normal(size=3),
        turn=random.normal(size=4),
        stamp=random.uniform(0, 2e9),
        lifetime=random.uniform(-1, 1),
        id=int(random.integers(-9, 9)),
        frame_locked=bool(random.integers(2)),
        points=[Point(x=random.normal(), z=random.normal()) for _ in few()],
        colors=[ColorRGBA() for _ in few()],
        uv_coordinates=[UVCoordinate() for _ in few()],
        **{name: text() for name in ("ns", "text", "texture_resource", "mesh_resource")},
    )
    result.texture.format, result.texture.header.frame_id = text(), text()
    result.texture.data, result.mesh_file.data = list(few()), list(few())
    result.mesh_file.filename = text()
    return result


def agrees(read, sent):
    if isinstance(read, list):
        return len(read) == len(sent) and all(map(agrees, read, sent))
    if hasattr(read, "__dict__"):
        return all(agrees(value, getattr(sent, name)) for name, value in vars(read).items())
    return read == sent


@pytest.mark.parametrize("count", [0, 1, 300])
def test_it_reads_what_was_sent_whatever_the_padding(count):
    random = np.random.default_rng(0)
    sent = [random_marker(random) for _ in range(count)]
    assert agrees(list(read_markers(serialize_message(MarkerArray(markers=sent)))), sent)
