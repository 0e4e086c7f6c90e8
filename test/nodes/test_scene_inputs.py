"""A real filter process takes `scene_changes`, and follows MoveIt's planning scene."""

import json
import signal

import numpy as np
import pytest

pytest.importorskip("rclpy")

from std_msgs.msg import String
from support.demo_arm import HOME, demo_robot
from support.ros import GENTLE, Network, drive, start_arm, wait_for_rest
from support.scenes import REMOVE, cube, diff, held, matrix, scene, sphere, thing

from cbf_safety_filter import SafetyFilter
from testbed.dds.cell import values_of

ROBOT = demo_robot()
HAND = ROBOT.description.joints[ROBOT.joint_names[-1]].child
BESIDE = (ROBOT.frame_position(np.array(HOME), HAND) + np.array([0.0, 0.4, 0.0])).tolist()
POST = {"type": "sphere", "radius": 0.1, "position": BESIDE}
PART = {"link": HAND, "type": "sphere", "radius": 0.2}
EMPTY = GENTLE | {"obstacles": {}, "attachments": {}, "self_collision": False}


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as network:
        yield network


def expect(cell, **typed):
    """Wait until the node filters, with the clearance that these parameters would give."""
    twin = SafetyFilter.from_urdf(EMPTY["urdf"], EMPTY | typed)
    rest = np.zeros(len(HOME))
    expected = twin.step(HOME, rest, rest, 0.0).clearance
    cell.nominal = lambda *_: rest
    cell.probe.wait_until(
        lambda: (
            cell.status == "ok"
            and float(values_of(cell.statuses[-1])["clearance"])
            == pytest.approx(expected, abs=0.002)
        )
    )


def test_a_part_is_attached_and_detached_and_a_bad_change_stops_the_arm(network):
    cell, _ = start_arm(network, EMPTY | {"obstacles": {"post": POST}})
    changes = network.probe.publisher(String, "scene_changes")
    network.probe.wait_until(changes.get_subscription_count)

    def change(part):
        changes.publish(String(data=json.dumps({"attachments": {"part": part}})))

    change(PART)
    expect(cell, obstacles={"post": POST}, attachments={"part": PART})
    change(None)
    expect(cell, obstacles={"post": POST})
    drive(cell)
    change(PART | {"link": "lost"})
    assert "'lost'" in cell.wait_for_status("obstacle_unplaceable")["detail"]
    wait_for_rest(cell)
    change(None)
    drive(cell)


def test_the_live_planning_scene_is_followed(network):
    moveit = pytest.importorskip("moveit_msgs.msg", reason="moveit_msgs is not in the wheels")
    from moveit_msgs.srv import GetPlanningScene
    from rosidl_runtime_py import set_message_fields

    def message(values):
        set_message_fields(filled := moveit.PlanningScene(), values)
        return filled

    def answer(_, response):
        response.scene = message(scene(sphere("post", BESIDE)))
        return response

    probe, remove = network.probe, {"operation": bytes([REMOVE])}
    cell, process = start_arm(network, EMPTY | {"planning_scene": {"topic": "monitored"}})
    probe.wait_until(lambda: "Nothing publishes" in values_of(cell.statuses[-1])["detail"])
    monitor = probe.publisher(moveit.PlanningScene, "monitored")
    probe.node.create_service(GetPlanningScene, "get_planning_scene", answer)
    expect(cell, obstacles={"post": POST})

    monitor.publish(message(diff(attached=[held(sphere("part", radius=0.2), HAND)])))
    expect(cell, obstacles={"post": POST}, attachments={"part": PART})
    monitor.publish(message(diff(allowed_collision_matrix=matrix(("part", "post")))))
    expect(cell, obstacles={"post": POST})

    released = [held(thing("part", **remove), "")]
    monitor.publish(
        message(diff(thing("", **remove), cube("crate", BESIDE, 0.15), attached=released))
    )
    expect(cell, obstacles={"crate": {"type": "box", "size": [0.3] * 3, "position": BESIDE}})

    monitor.publish(message(diff(sphere("lost", frame="nowhere"))))
    assert "'nowhere'" in cell.wait_for_status("obstacle_unplaceable")["detail"]
    probe.node.destroy_publisher(monitor)
    probe.publisher(moveit.PlanningScene, "monitored")  # as when move_group starts anew
    expect(cell, obstacles={"post": POST})

    assert "safety_filter_scene" in probe.node.get_node_names()
    process.signal(signal.SIGKILL)
    probe.wait_until(lambda: "safety_filter_scene" not in probe.node.get_node_names())
    assert "Traceback" not in process.output
