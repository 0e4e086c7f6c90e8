"""How the filter process finds its robot, joints and topics, and what it refuses."""

import importlib.util
import signal
import sys

import numpy as np
import pytest

pytest.importorskip("rclpy")

from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import JointState
from std_msgs.msg import String
from support.demo_arm import ARM, JOINTS
from support.ros import (
    GENTLE,
    START_PATIENCE,
    Network,
    arm_cell,
    assert_no_jump,
    drive,
    finding,
    start_arm,
    wait_for_rest,
)

from cbf_safety_filter.nodes.common.topics import LATCHED_QOS
from cbf_safety_filter.resources import share_path
from testbed.dds.cell import values_of

HAS_CONTROL_MSGS = importlib.util.find_spec("control_msgs") is not None
FILE = """safety_filter:
  ros__parameters:
    obstacles.a: {type: sphere, position: [0, 0, 2], radius: 1}
"""


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as network:
        yield network


def start_controller(network, joints, interface=""):
    """A node under the controller's name that has `joints`, and prints the commands it gets."""
    code = (
        "import rclpy; rclpy.init(); node = rclpy.create_node('forward_velocity_controller');"
        + (f"node.declare_parameter('interface_name', '{interface}');" if interface else "")
        + f"node.declare_parameter('joints', {joints}); from std_msgs.msg import Float64MultiArray;"
        "node.create_subscription(Float64MultiArray, '~/commands', print, 10); rclpy.spin(node)"
    )
    return network.run([sys.executable, "-c", code])


def assert_refused(process, *words):
    assert process.wait(START_PATIENCE) == 1
    assert "Traceback" not in process.output
    assert all(word in process.output.splitlines()[-1] for word in words), process.output


@pytest.mark.parametrize(
    ("old", "new", "arguments", "words"),
    [
        ("obstacles", "obstacels", [], ["'obstacels'", "Did you mean 'obstacles'?"]),
        ("radius: 1", "radius: 1, radius: 2", [], ["duplicate key 'radius'"]),
        ("", "", ["-r", "__ns:=/left"], ["'/safety_filter' does not match '/left/safety_filter'"]),
        ("", "", ["-p", "obstacles.a.radius:=-1"], ["'obstacles.a.radius'", "positive"]),
        ("", "", ["-p", "margn:=0.1"], ["Did you mean 'margin'?"]),
        ("", "", ["-p", "joints:=[joint_1,joint2]"], ["'joint2'", "Did you mean 'joint_2'?"]),
        ("", "", ["--params-file", "absent.yaml"], ["Cannot read 'absent.yaml'"]),
    ],
    ids=["key", "duplicate", "node name", "value", "override", "joint", "file"],
)
def test_bad_configuration_is_one_line_and_no_filter(network, old, new, arguments, words):
    (network.folder / "cell.yaml").write_text(FILE.replace(old, new))
    process = network.start("safety_filter", ARM, files=["cell.yaml"], ros_args=arguments)
    assert_refused(process, *words)


def test_a_file_that_ros_itself_would_refuse_works(network):
    folder = network.folder / "my cell"
    folder.mkdir()
    (folder / "my arm.urdf").write_bytes(share_path("urdf/arm.urdf").read_bytes())
    text = f"# für\n{FILE}    urdf: my arm.urdf\n    rate: 100\n    margin: 1e-2\n"
    text = text.replace("sphere", "Sphere").replace("0, 2]", "0.5, 2]").replace("\n", "\r\n")
    (folder / "cell.yaml").write_bytes(text.encode("utf-16"))
    process = network.start("safety_filter", {"joints": JOINTS}, files=[folder / "cell.yaml"])
    arm_cell(network).connect(process)
    assert "at 100 Hz among 1 obstacles" in process.output


def test_the_urdf_comes_from_the_topic_and_the_joints_from_the_controller(network):
    description = network.probe.publisher(String, "robot_description", LATCHED_QOS)
    description.publish(String(data=share_path("urdf/arm.urdf").read_text()))
    process = network.start("safety_filter")
    network.probe.wait_until(lambda: "Waiting for the joints of" in process.output)
    start_controller(network, JOINTS[::-1])
    cell = arm_cell(network)
    cell.connect(process)
    assert f"filtering {', '.join(JOINTS[::-1])} at" in process.output
    network.probe.wait_until(lambda: finding(cell, "controller") == "ok")
    assert values_of(cell.diagnostics["safety_filter: controller"])["joints_checked"] == "True"


def test_a_controller_with_other_joints_is_an_error_and_the_arm_is_left_at_rest(network):
    cell, process = start_arm(network)
    drive(cell)
    start_controller(network, JOINTS[::-1])
    network.probe.wait_until(lambda: not process.running)
    wait_for_rest(cell)
    assert_refused(process, "/forward_velocity_controller has [joint_6, joint_5,", "same order")


def test_a_controller_with_other_joints_gets_no_command_however_late_it_is_found(network):
    process = network.start("safety_filter", GENTLE)
    statuses = network.probe.listen(DiagnosticStatus, "safety_filter/status")
    states = network.probe.publisher(JointState, "joint_states")
    at_rest = JointState(name=JOINTS, position=[0.0] * 6, velocity=[0.0] * 6)
    network.probe.every(0.01, lambda: states.publish(at_rest))
    network.probe.wait_until(
        lambda: statuses and statuses[-1].message == "waiting_for_controller", START_PATIENCE
    )
    controller = start_controller(network, JOINTS[:5])
    network.probe.wait_until(lambda: not process.running)
    assert_refused(process, "same order")
    assert "Float64MultiArray" not in controller.output


def test_a_position_controller_gets_no_zeros_from_nodes_set_up_for_velocities(network):
    controller = start_controller(network, JOINTS, "position")
    process, watchdog = (network.start(name, GENTLE) for name in ("safety_filter", "watchdog"))
    assert_refused(process, "'command_interface' is velocity", "takes position commands")
    network.probe.wait_until(
        lambda: "No filter yet" in watchdog.output or "silent" in watchdog.output
    )
    network.probe.spin(0.5)
    assert "Float64MultiArray" not in controller.output


def test_a_controller_that_returns_in_mid_motion_gets_a_ramp_from_rest(network):
    cell, _ = start_arm(network)
    drive(cell)
    cell.unplug()
    assert "Nothing subscribes" in cell.wait_for_status("waiting_for_controller")["detail"]
    network.probe.wait_until(lambda: np.abs(cell.plant.velocity).max() < 1e-3)
    network.probe.spin(1.0)
    cell.commands[:] = [np.zeros(6)]
    cell.plug_in()
    drive(cell)
    assert_no_jump(cell.commands)


def test_two_filters_side_by_side_take_their_own_sections_and_topics(network):
    file = network.folder / "two.yaml"
    file.write_text(
        "/left/safety_filter: {ros__parameters: {margin: 0.01}}\n"
        "/right/safety_filter: {ros__parameters: {nominal_type: JointState}}\n"
    )
    processes = [
        network.start("safety_filter", GENTLE, files=[file], ros_args=["-r", f"__ns:=/{side}"])
        for side in ("left", "right")
    ]
    left = arm_cell(network, node="left/safety_filter")
    right = arm_cell(network, node="right/safety_filter", nominal_type=JointState)
    for cell, process in zip((left, right), processes, strict=True):
        cell.connect(process)
        cell.run_in_real_time()
    drive(right, lambda speed: JointState(name=["joint_6"], velocity=[speed]))
    assert not np.any(left.commands)
    drive(left)
    right.nominal = lambda *_: JointState(name=["joint6"], velocity=[1.0])
    assert "Did you mean 'joint_6'?" in right.wait_for_status("invalid_nominal")["detail"]
    wait_for_rest(right)
    assert left.commands[-1].any()

    network.start("watchdog", GENTLE, files=[file], ros_args=["-r", "__ns:=/left"])
    processes[0].signal(signal.SIGKILL)
    wait_for_rest(left)


def test_a_nominal_of_the_wrong_type_and_an_unheard_output_are_named(network):
    network.probe.publisher(JointState, "cmd_vel_joint")
    process = network.start("safety_filter", ARM)
    for text in ("carries sensor_msgs/msg/JointState, but `nominal_type`", "Nothing subscribes"):
        network.probe.wait_until(lambda text=text: text in process.output, START_PATIENCE)
    assert process.running


@pytest.mark.skipif(not HAS_CONTROL_MSGS, reason="control_msgs is not installed")
def test_joint_jog_velocities_are_followed_and_displacements_refused(network):
    from control_msgs.msg import JointJog

    cell, _ = start_arm(network, GENTLE | {"nominal_type": "JointJog"}, nominal_type=JointJog)
    drive(cell, lambda speed: JointJog(joint_names=["joint_6"], velocities=[speed]))
    cell.nominal = lambda *_: JointJog(joint_names=["joint_6"], displacements=[0.1])
    assert "displacements" in cell.wait_for_status("invalid_nominal")["detail"]
    wait_for_rest(cell)


@pytest.mark.skipif(HAS_CONTROL_MSGS, reason="control_msgs is installed")
def test_joint_jog_without_control_msgs_is_refused(network):
    process = network.start("safety_filter", ARM | {"nominal_type": "JointJog"})
    assert_refused(process, "needs the control_msgs package")


def test_a_node_takes_xacro_arguments_and_names_a_misplaced_key(network):
    source = network.folder / "arm.urdf.xacro"
    source.write_text(share_path("urdf/arm.urdf").read_text().replace('"joint_6"', '"$(arg last)"'))
    given = {"urdf": str(source), "xacro_args": ["last:=joint_6"], "delay": 0.2}
    cell, process = start_arm(network, GENTLE | given)
    drive(cell)
    assert "does not read 'delay'" in process.output
