"""Obstacles in, RViz markers out, and run-time parameters, over DDS."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters
from rclpy.qos import qos_profile_sensor_data
from support.demo_arm import BALL
from support.markers import DELETE, DELETE_ALL, MESH, marker
from support.ros import (
    GENTLE,
    Network,
    assert_no_jump,
    drive,
    set_parameters,
    start_arm,
    wait_for_rest,
)
from visualization_msgs.msg import Marker, MarkerArray

from cbf_safety_filter.nodes.common.topics import LATCHED_QOS
from testbed.dds.cell import values_of

SCENE = GENTLE | {
    "self_collision": False,
    "obstacle_feed": {"required": True, "timeout": 0.5},
    "obstacles": {"far": BALL | {"position": [0.0, 0.0, 9.0]}},
}


class Feed:
    """Repeats `markers()` twenty times a second, unless that gives None."""

    def __init__(self, probe):
        self.markers = list
        self.publisher = probe.publisher(MarkerArray, "obstacles")
        probe.every(0.05, self._publish)

    def _publish(self):
        if (markers := self.markers()) is not None:
            self.publisher.publish(MarkerArray(markers=markers))


def ball(*position, **fields):
    return marker(*position, blank=Marker(), **fields)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("markers")) as network:
        yield start_arm(network, SCENE)[0], Feed(network.probe)


@pytest.fixture
def cell(scene):
    cell, feed = scene
    feed.markers = lambda: [ball(ns="", action=DELETE_ALL)]
    drive(cell)
    wait_for_clearance(cell, 7.0, 9.0)
    feed.markers = list
    cell.probe.spin(0.1)
    del cell.commands[:-1]
    return cell


@pytest.fixture
def feed(scene):
    return scene[1]


def wait_for_clearance(cell, low, high):
    cell.probe.wait_until(lambda: low < float(values_of(cell.statuses[-1])["clearance"]) < high)


def test_a_marker_is_added_moved_deleted_and_expires(cell, feed):
    for message, low, high in [
        (ball((0, 0, 3)), 2.0, 3.0),
        (ball((0, 0, 5)), 4.0, 5.0),
        (ball(action=DELETE), 7.0, 9.0),
        (ball((0, 0, 3), lifetime=0.5), 2.0, 3.0),
    ]:
        feed.markers = lambda message=message: [message]
        wait_for_clearance(cell, low, high)
    feed.markers = list
    wait_for_clearance(cell, 7.0, 9.0)


@pytest.mark.parametrize("qos", [LATCHED_QOS, qos_profile_sensor_data], ids=["latched", "lossy"])
def test_publishers_of_any_quality_of_service_are_heard(cell, qos):
    publisher = cell.probe.publisher(MarkerArray, "obstacles", qos)
    message = MarkerArray(markers=[ball((0, 0, 3))])
    publisher.publish(message)  # before the filter can have discovered the publisher
    timer = cell.probe.every(0.05, lambda: qos is LATCHED_QOS or publisher.publish(message))
    wait_for_clearance(cell, 2.0, 3.0)
    timer.cancel()
    cell.probe.node.destroy_publisher(publisher)


@pytest.mark.parametrize(
    ("markers", "status", "cause"),
    [
        ([ball(frame="camera")], "obstacle_unplaceable", "'seen/0': no transform from 'camera'"),
        ([ball(type=MESH)], "obstacle_unplaceable", "its type 10"),
        (None, "obstacles_stale", "required obstacle topic"),
    ],
    ids=["frame", "shape", "stale"],
)
def test_an_unknown_scene_stops_the_arm_and_says_why(cell, feed, markers, status, cause):
    feed.markers = lambda: markers
    assert cause in cell.wait_for_status(status)["detail"]
    wait_for_rest(cell)
    feed.markers = lambda: [ball((0, 0, 3))]
    drive(cell)
    assert_no_jump(cell.commands)


def test_rviz_gets_the_obstacles_the_shapes_and_the_nearest_pair(cell, feed):
    def shown(group):
        latest = {each.id: each for array in arrays for each in array.markers if each.ns == group}
        return [each for each in latest.values() if each.action == Marker.ADD]

    feed.markers = lambda: [ball((0, 0, 3))]
    wait_for_clearance(cell, 2.0, 3.0)
    arrays = cell.probe.listen(MarkerArray, "safety_filter/markers")
    cell.probe.wait_until(lambda: "link_6" in {each.header.frame_id for each in shown("shapes")})
    assert {(each.pose.position.z, each.scale.x) for each in shown("obstacles")} == {
        (9.0, 0.3),
        (3.0, 0.2),
    }
    (line,) = shown("nearest")
    ends = [np.array([point.x, point.y, point.z]) for point in line.points]
    assert "seen/0" in line.text and np.linalg.norm(ends[1] - [0, 0, 3]) == pytest.approx(0.1)
    wait_for_clearance(cell, *np.linalg.norm(ends[1] - ends[0]) + np.array([-0.01, 0.01]))
    feed.markers = lambda: [ball(action=DELETE)]
    cell.probe.wait_until(lambda: len(shown("obstacles")) == 1)

    cell.probe.wait_until(lambda: "link_6" in {each.header.frame_id for each in shown("shapes")})
    shapes = len(shown("shapes"))
    arrays.clear()  # as RViz's Reset does
    cell.probe.wait_until(lambda: len(shown("shapes")) >= shapes and len(shown("obstacles")) == 1)


def test_the_margin_and_gains_change_together_or_not_at_all(cell, feed):
    def current():
        request = GetParameters.Request(names=["margin", "alpha"])
        values = cell.probe.call(GetParameters, "safety_filter/get_parameters", request).values
        return [value.double_value or value.integer_value for value in values]

    feed.markers = lambda: [ball((0, 0, 2))]
    wait_for_clearance(cell, 1.0, 2.0)
    for bad, cause in [
        ({"alpha": -1.0}, "'alpha'"),
        ({"alpha_e": float("nan")}, "'alpha_e'"),
        ({"alpha": "fast"}, "must be a number"),
        ({"alpha": None}, "unset"),
        ({"rate": 50.0}, "read-only"),
    ]:
        result = set_parameters(cell, margin=2.0, **bad)
        assert not result.successful and cause in result.reason
    assert current() == [0.02, 10.0]
    cell.wait_for_status("ok")
    assert set_parameters(cell, margin=2, alpha=5.0, alpha_e=20.0).successful
    assert current() == [2, 5.0]
    assert "seen/0" in cell.wait_for_status("recovering")["limiting"]
    assert set_parameters(cell, margin=0.02, alpha=10.0).successful
    cell.wait_for_status("ok")


def test_every_parameter_has_a_description(cell):
    names = cell.probe.call(ListParameters, "safety_filter/list_parameters").result.names
    assert {"margin", "alpha_e", "servo.delay", "obstacles.far.radius"} <= set(names)
    request = DescribeParameters.Request(names=names)
    answer = cell.probe.call(DescribeParameters, "safety_filter/describe_parameters", request)
    assert len(answer.descriptors) == len(names)
    assert [each.name for each in answer.descriptors if not each.description] == []
