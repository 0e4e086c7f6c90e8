"""Frames from a real tf2, and markers in them."""

import numpy as np
import pytest

pytest.importorskip("rclpy")
pytest.importorskip("tf2_py", reason="tf2 is not in the wheels")

from geometry_msgs.msg import TransformStamped
from rclpy.time import Time
from support.demo_arm import HOME, demo_robot
from support.markers import marker
from support.ros import GENTLE, Network, start_arm
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from cbf_safety_filter.nodes.common.topics import LATCHED_QOS
from cbf_safety_filter.nodes.common.transforms import transform_tree
from cbf_safety_filter.supervision.frames import Frames, MissingTransform
from testbed.dds.cell import values_of


def shift(parent, child, x=0.0, z=0.0, stamp=0.0):
    transform = TransformStamped(child_frame_id=child)
    transform.header.frame_id, transform.header.stamp = parent, Time(seconds=stamp).to_msg()
    transform.transform.translation.x, transform.transform.translation.z = x, z
    return transform


def can_place(frames, *arguments):
    try:
        return frames.pose(*arguments) is not None
    except MissingTransform:
        return False


def test_a_moving_frame_is_placed_at_its_stamp_and_never_beyond_the_last(tmp_path):
    with Network(tmp_path) as network:
        probe, frames = network.probe, Frames(demo_robot())
        frames.tree = transform_tree(probe.node)
        frames.record(12.0, HOME)
        static = probe.publisher(TFMessage, "/tf_static", LATCHED_QOS)
        static.publish(TFMessage(transforms=[shift("world", "base_link", z=0.7)]))
        moving = probe.publisher(TFMessage, "/tf")
        drive = [shift("world", "cart", x=t - 10.0, stamp=t) for t in (10.0, 11.0)]
        probe.every(0.05, lambda: moving.publish(TFMessage(transforms=drive)))
        probe.wait_until(lambda: can_place(frames, "cart", 10.25))

        assert frames.pose("cart", 10.25).translation == pytest.approx([0.25, 0.0, -0.7])
        assert frames.carries_root("world") and not frames.carries_root("cart")
        with pytest.raises(MissingTransform, match=r"'cart' to 'base_link'.*extrapolation"):
            frames.pose("cart", 11.5)


def test_a_marker_stops_the_arm_until_its_transform_comes(tmp_path):
    with Network(tmp_path) as network:
        cell, _ = start_arm(network, GENTLE | {"self_collision": False})
        ball = marker((0.0, 0.0, 0.0), blank=Marker())
        ball.header.frame_id = "hook"
        publisher = cell.probe.publisher(MarkerArray, "obstacles", LATCHED_QOS)
        publisher.publish(MarkerArray(markers=[ball]))
        assert "'hook' to 'base_link'" in cell.wait_for_status("obstacle_unplaceable")["detail"]

        static = cell.probe.publisher(TFMessage, "/tf_static", LATCHED_QOS)
        static.publish(TFMessage(transforms=[shift("base_link", "hook", z=5.0)]))
        cell.wait_for_status("nominal_silent")
        cell.probe.wait_until(lambda: np.isfinite(float(values_of(cell.statuses[-1])["clearance"])))
        assert 3.5 < float(values_of(cell.statuses[-1])["clearance"]) < 5.0
