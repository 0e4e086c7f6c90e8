"""Point clouds into a real filter process, over DDS."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import TransformStamped
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2
from support.clouds import sheet
from support.demo_arm import HOME
from support.ros import GENTLE, PATIENCE, START_PATIENCE, Network, drive, start_arm, wait_for_rest

from cbf_safety_filter.clouds.message import decode
from cbf_safety_filter.nodes.common.cloud_topics import point_cloud
from cbf_safety_filter.nodes.common.topics import LATCHED_QOS
from testbed.dds.cell import values_of

SOURCES = {
    "wrist": {"topic": "wrist/points", "timeout": 3.0},
    "map": {"topic": "map", "required": False},
}
SCENE = GENTLE | {"obstacles": {}, "point_clouds": SOURCES, "transform_timeout": 2.0}
AHEAD = np.array([[[0.0, 0.0, 0.3], [np.nan, 0.0, 0.0], [0.0, 0.0, 0.0]]])


class Camera:
    """Repeats `points` ten times a second, best-effort, unless they are None."""

    def __init__(self, probe):
        self.points, self.frame, self._clock = AHEAD, "tool0", probe.node.get_clock()
        self._publisher = probe.publisher(PointCloud2, "wrist/points", qos_profile_sensor_data)
        probe.every(0.1, self._publish)

    def _publish(self):
        if self.points is not None:
            message = point_cloud(self.points, self.frame, step=20)
            message.header.stamp = self._clock.now().to_msg()
            self._publisher.publish(message)


def start(network):
    cell, process = start_arm(network, SCENE)
    camera = Camera(network.probe)
    cell.probe.wait_until(lambda: cell.status == "nominal_silent", START_PATIENCE)
    return cell, camera, process


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("clouds")) as network:
        yield start(network)


@pytest.fixture
def watched(scene):
    cell, camera, _ = scene
    camera.points, camera.frame = AHEAD, "tool0"
    drive(cell)
    return cell, camera


def wait_for_clearance(cell, expected):
    cell.probe.wait_until(
        lambda: abs(float(values_of(cell.statuses[-1])["clearance"]) - expected) < 0.025
    )


def test_a_silent_camera_stops_the_arm_and_is_named(watched):
    cell, camera = watched
    wait_for_clearance(cell, 0.29)
    camera.points = None
    assert "'wrist'" in cell.wait_for_status("obstacles_stale")["detail"]
    wait_for_rest(cell)


def test_a_frame_that_cannot_be_placed_stops_the_arm(watched):
    cell, camera = watched
    camera.frame = "moon"
    assert "from 'moon' to 'base_link'" in cell.wait_for_status("obstacle_unplaceable")["detail"]


def test_a_camera_that_only_tf_knows_is_placed_on_the_wrist(watched):
    tf2_msgs = pytest.importorskip("tf2_msgs.msg", reason="tf2 is not in the wheels")
    cell, camera = watched
    mount = TransformStamped(child_frame_id="optical")
    mount.header.frame_id, mount.transform.translation.z = "tool0", -0.1
    publisher = cell.probe.publisher(tf2_msgs.TFMessage, "/tf_static", LATCHED_QOS)
    publisher.publish(tf2_msgs.TFMessage(transforms=[mount]))
    camera.frame = "optical"
    wait_for_clearance(cell, 0.19)


def test_a_latched_map_blocks_the_arm_and_is_shown(watched):
    cell, _ = watched
    tip = cell.plant.robot.frame_position(HOME, "tool0")
    wall = sheet(tip + np.array([0.0, 0.15, 0.0]), [0.3, 0, 0], [0, 0, 0.3])
    shown = cell.probe.listen(PointCloud2, "safety_filter/point_clouds/map", 1)
    publisher = cell.probe.publisher(PointCloud2, "map", LATCHED_QOS)
    publisher.publish(point_cloud(wall[None], "base_link"))
    cell.probe.wait_until(lambda: shown)
    assert decode(shown[-1])[1] == pytest.approx(tip[1] + 0.15, abs=1e-5)
    cell.nominal = lambda *_: 0.3 * np.eye(6)[0]
    cell.probe.wait_until(lambda: values_of(cell.statuses[-1])["limiting"].endswith(" / map"))
    cell.probe.spin(1.5)  # unfiltered, the tool would be 0.3 m on
    assert max(cell.plant.robot.frame_position(q, "tool0")[1] for q in cell.path[::10]) < 0.15


def test_the_intake_and_the_filter_notice_each_other_s_end(tmp_path):
    def intake_of(process):
        pid = process.popen.pid
        (child,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return int(child)

    def has_ended(pid):
        status = Path(f"/proc/{pid}/stat")
        return not status.exists() or ") Z " in status.read_text()

    with Network(tmp_path) as network:
        cell, _, process = start(network)
        os.kill(intake_of(process), signal.SIGTERM)
        cell.probe.wait_until(lambda: "has ended" in values_of(cell.statuses[-1])["detail"])
        process.end()
        process = network.start("safety_filter", SCENE)
        cell.probe.wait_until(lambda: cell.status == "nominal_silent", START_PATIENCE)
        intake = intake_of(process)
        process.signal(signal.SIGKILL)
        cell.probe.wait_until(lambda: has_ended(intake), PATIENCE)


def test_a_source_without_a_topic_is_refused(tmp_path):
    with Network(tmp_path) as network:
        process = network.start("safety_filter", GENTLE | {"point_clouds.a.padding": 0.03})
        assert process.wait(START_PATIENCE) == 1
        assert "'point_clouds.a.topic'" in process.output
