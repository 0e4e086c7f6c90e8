"""`report` on a rosbag2: of written messages, and of what the real node publishes."""

import numpy as np
import pytest

pytest.importorskip("plotly")
pytest.importorskip("rosbags")

from support import bags
from support.demo_arm import ARM, BALL, JOINTS
from support.traces import curves, headlines, read_report, sample

from cbf_safety_filter.resources import share_path
from cbf_safety_filter.tools.cli import main

TRACE = sample()
OPTIONS = ("--params", share_path("config/arm.yaml"))
STATUS = "/safety_filter/status"


def records(nominal=bags.array):
    """The sample as a recorder would have heard it."""
    found = [(0.0, "/robot_description", bags.message("std_msgs/String", data=TRACE.urdf))]
    for k, t in enumerate(TRACE.time):
        state = bags.joint_state(bags.EPOCH + t, JOINTS, TRACE.position[k], TRACE.velocity[k])
        keys = ("limiting", "clearance", "energy_barrier")
        status = bags.status(TRACE.status[k], **{key: getattr(TRACE, key)[k] for key in keys})
        found += [
            (t, "/joint_states", state),
            (t, "/cmd_vel_joint", nominal(TRACE.nominal[k])),
            (t, bags.COMMANDS, bags.array(TRACE.command[k])),
            (t, STATUS, status),
        ]
    return found


@pytest.fixture
def report(tmp_path):
    def run(found, *options, storage="mcap"):
        bag, page = bags.write_bag(tmp_path / "bag", found, storage), tmp_path / "page.html"
        assert main(["report", str(bag), "-o", str(page), *map(str, options)]) == 0
        return read_report(page)

    return run


def assert_plots(page, name, values):
    plotted = np.array(curves(page, name), dtype=float)[:, 1]
    np.testing.assert_allclose(plotted, values, rtol=1e-4)


def test_position_commands_are_recognised_and_a_joint_left_out_of_the_nominal_holds(report):
    found = [each for each in records() if each[1] in ("/joint_states", "/robot_description")]
    for t, position in zip(TRACE.time, TRACE.position, strict=True):
        found.append((t, "/forward_position_controller/commands", bags.array(position)))
        found.append((t, "/cmd_pos_joint", bags.joint_state(0.0, ["joint_1"], [0.7], [])))
    page = report(found, "--joints", *JOINTS)
    assert_plots(page, "filtered", TRACE.position.T)
    assert_plots(page, "nominal", [np.full(len(TRACE.time), 0.7), *TRACE.position.T[1:]])
    assert "joint_1, rad" in str(page) and "rad/s" not in str(page)


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_shows_what_the_trace_of_the_same_run_holds(report, storage):
    page = report(records(), *OPTIONS, storage=storage)
    assert_plots(page, "nominal", TRACE.nominal.T)
    assert_plots(page, "filtered", TRACE.command.T)
    assert_plots(page, "clearance", [TRACE.clearance * 1e3])
    assert_plots(page, "energy barrier", [TRACE.energy_barrier])
    assert page["frames"]["status"] == TRACE.status
    assert page["frames"]["limiting"] == TRACE.limiting
    assert [each["name"] for each in page["replay"]["obstacles"]] == ["ball", "floor"]


def test_matches_a_named_nominal_by_name_and_lets_it_time_out(report):
    found = records(lambda values: bags.joint_state(0.0, JOINTS[::-1], [0] * 6, values[::-1]))
    found = [each for each in found if each[1] != "/cmd_vel_joint" or each[0] < 0.01]
    found.append((1.0, "/cmd_vel_joint", bags.joint_state(0.0, ["joint_2"], [0.0], [0.7])))
    found.append((1.01, "/cmd_vel_joint", bags.joint_state(0.0, ["link_6_to_tool0"], [0.0], [0.1])))
    nominal = np.array(curves(report(found, *OPTIONS), "nominal"), dtype=float)[:, 1]
    assert nominal[:, 22].tolist() == [0, 0.7, 0, 0, 0, 0]
    assert np.isnan(nominal[:, [10, 26]]).all()


def test_falls_back_on_diagnostics(report):
    found = []
    for t, topic, content in records():
        if topic == STATUS:
            statuses = [bags.status("hot", "motor"), content]
            kind, topic = "diagnostic_msgs/DiagnosticArray", "/diagnostics"
            content = bags.message(kind, header=bags.header(t), status=statuses)
        found.append((t, topic, content))
    assert report(found, *OPTIONS)["frames"]["status"] == TRACE.status


def test_the_replay_goes_on_after_the_filter_has_died(report):
    found = [each for each in records() if each[0] < 1.0 or each[1] == "/joint_states"]
    frames = report(found, *OPTIONS)["frames"]
    assert frames["time"][-1] == pytest.approx(TRACE.time[-1], abs=1e-3)
    assert (frames["status"][-1], frames["clearance"][-1]) == ("", None)


def test_says_what_a_bare_bag_lacks(report):
    page = report([each for each in records() if each[1] in ("/joint_states", bags.COMMANDS)])
    notes = " ".join(page["notes"])
    assert all(word in notes for word in ("guessed", "--params", "~/status", "nominal", "--urdf"))
    assert headlines(page)["Barrier acts"] == "unknown"
    titles = [each["text"] for each in page["plots"]["layout"]["annotations"]]
    assert [title.partition(",")[0] for title in titles[2:]] == JOINTS


def test_refuses_a_folder_that_is_no_bag(tmp_path, capsys):
    assert main(["report", str(tmp_path), "-o", str(tmp_path / "page.html")]) == 1
    assert "as a rosbag2" in capsys.readouterr().err


def test_reads_what_the_real_node_publishes(report, tmp_path):
    pytest.importorskip("rclpy")
    from diagnostic_msgs.msg import DiagnosticStatus
    from sensor_msgs.msg import JointState
    from std_msgs.msg import Float64MultiArray
    from support.ros import PATIENT, Network, start_arm
    from visualization_msgs.msg import Marker, MarkerArray

    ball = Marker(ns="camera", id=4, type=Marker.SPHERE)
    ball.header.frame_id = "base_link"
    ball.pose.position.x, ball.pose.position.y, ball.pose.position.z = BALL["position"]
    ball.scale.x = ball.scale.y = ball.scale.z = 2 * BALL["radius"]
    found = []

    def heard(topic):
        return [content for _, name, content in found if name == topic]

    with Network(tmp_path) as network:
        probe = network.probe
        cell, _ = start_arm(network, ARM | PATIENT)
        for kind, topic in (
            (JointState, "/joint_states"),
            (Float64MultiArray, "/cmd_vel_joint"),
            (Float64MultiArray, bags.COMMANDS),
            (DiagnosticStatus, STATUS),
            (MarkerArray, "/obstacles"),
        ):
            bags.record_topic(probe.node, kind, topic, found)
        feed = probe.publisher(MarkerArray, "obstacles")
        probe.every(0.1, lambda: feed.publish(MarkerArray(markers=[ball])))
        probe.wait_until(lambda: feed.get_subscription_count() > 1 and len(heard("/obstacles")) > 5)
        cell.nominal = lambda *_: 0.5 * np.eye(6)[0]
        probe.wait_until(lambda: sum("camera/4" in s.values[0].value for s in heard(STATUS)) > 5)

    page = report(found, "--urdf", ARM["urdf"], "--joints", *JOINTS)
    assert any(row["cells"][1].endswith(" / camera/4") for row in page["interventions"])
    assert {each["name"] for each in page["replay"]["obstacles"]} == {"camera/4"}
    assert 0.0 < float(headlines(page)["Least clearance"].removesuffix(" mm")) < 150.0
    assert curves(page, "nominal")[0][1][-1] == 0.5
