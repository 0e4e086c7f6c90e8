"""Faults in front of a real controller manager, forward controller and mock hardware."""

import signal
from pathlib import Path

import pytest

pytest.importorskip("controller_manager_msgs", reason="ros2_control is not installed")

from ament_index_python import get_package_prefix
from controller_manager_msgs.srv import SwitchController
from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String
from support.demo_arm import ARM, JOINTS
from support.ros import PATIENT, START_PATIENCE, Network

from cbf_safety_filter.nodes.common.topics import INPUT_QOS, LATCHED_QOS
from cbf_safety_filter.resources import share_path

# The controller that keeps its last command even when it is deactivated.
CONTROLLER = """controller_manager:
  ros__parameters:
    forward_velocity_controller.type: forward_command_controller/ForwardCommandController
"""
SPEED = 0.1
UNCONFIGURED = PATIENT | {"servo": ARM["servo"], "watchdog_timeout": 0.5}
"""The URDF then comes from the topic, and the joints from the controller."""


class Hardware:
    """The demo arm on mock hardware, and a planner that turns its last joint."""

    def __init__(self, network):
        self.network, self.probe = network, network.probe
        description = self.probe.publisher(String, "robot_description", LATCHED_QOS)
        description.publish(String(data=share_path("urdf/arm.urdf").read_text()))
        programs = Path(get_package_prefix("controller_manager"), "lib")
        (network.folder / "type.yaml").write_text(CONTROLLER)
        file = share_path("config/arm_controllers.yaml")
        network.run(
            [
                programs / "controller_manager/ros2_control_node",
                *("--ros-args", "--params-file", file, "--params-file", "type.yaml"),
                *("-r", "~/robot_description:=robot_description"),
            ]
        )
        controllers = ("joint_state_broadcaster", "forward_velocity_controller")
        spawner = network.run([programs / "controller_manager/spawner", *controllers, "-p", file])
        assert spawner.wait(START_PATIENCE) == 0, spawner.output
        self.states = self.probe.listen(JointState, "joint_states", INPUT_QOS)
        self.probe.wait_until(lambda: self.states)
        nominal = self.probe.publisher(Float64MultiArray, "cmd_vel_joint")
        wish = Float64MultiArray(data=[0.0] * 5 + [SPEED])
        self.planner = self.probe.every(0.02, lambda: nominal.publish(wish))

    def last_joint(self, field):
        state = self.states[-1]
        return getattr(state, field)[state.name.index(JOINTS[5])]

    def wait_for_motion(self):
        self.probe.wait_until(lambda: self.last_joint("velocity") == SPEED, START_PATIENCE)

    def assert_comes_to_rest(self):
        # A watchdog that has yet to hear the filter may slip in a zero.
        self.probe.wait_until(lambda: not any(any(state.velocity) for state in self.states[-20:]))
        self.probe.spin(0.2)
        position, count = self.last_joint("position"), len(self.states)
        self.probe.wait_until(lambda: len(self.states) > count + 30)
        assert self.last_joint("position") == position < 6.0


@pytest.fixture
def hardware(tmp_path):
    with Network(tmp_path) as network:
        yield Hardware(network)


def test_silence_a_freeze_and_a_kill_each_stop_the_hardware(hardware):
    network, probe = hardware.network, hardware.probe
    process, watchdog = (
        network.start(name, UNCONFIGURED) for name in ("safety_filter", "watchdog")
    )
    hardware.wait_for_motion()
    probe.wait_until(lambda: "Ready" in watchdog.output)
    hardware.planner.cancel()
    hardware.assert_comes_to_rest()
    hardware.planner.reset()
    for number in (signal.SIGSTOP, signal.SIGKILL):
        process.signal(signal.SIGCONT)
        hardware.wait_for_motion()
        process.signal(number)
        hardware.assert_comes_to_rest()


def test_without_a_watchdog_sigterm_stops_the_hardware_and_sigkill_does_not(hardware):
    process = hardware.network.start("safety_filter", UNCONFIGURED)
    hardware.wait_for_motion()
    process.signal(signal.SIGTERM)
    hardware.assert_comes_to_rest()
    assert process.wait() == 0

    process = hardware.network.start("safety_filter", UNCONFIGURED)
    hardware.wait_for_motion()
    process.signal(signal.SIGKILL)
    start = hardware.last_joint("position")
    hardware.probe.wait_until(lambda: hardware.last_joint("position") > start + SPEED)


def test_a_controller_that_is_activated_in_mid_motion_gets_a_ramp_from_rest(hardware):
    def switch(**change):
        request = SwitchController.Request(strictness=SwitchController.Request.STRICT, **change)
        assert probe.call(SwitchController, "controller_manager/switch_controller", request).ok

    probe, name = hardware.probe, ["forward_velocity_controller"]
    switch(deactivate_controllers=name)
    statuses = probe.listen(DiagnosticStatus, "safety_filter/status")
    commands = probe.listen(Float64MultiArray, "forward_velocity_controller/commands")
    hardware.network.start("safety_filter", UNCONFIGURED | {"limits": {"acceleration": 0.1}})
    probe.wait_until(lambda: statuses and "not active" in str(statuses[-1]), START_PATIENCE)
    probe.spin(1.5)
    probe.wait_until(lambda: not any(commands[-1].data))
    switch(activate_controllers=name)
    hardware.wait_for_motion()
    speeds = [state.velocity[state.name.index(JOINTS[5])] for state in hardware.states]
    assert 0.0 < next(filter(None, speeds)) < 0.5 * SPEED


def test_other_joints_than_the_controllers_are_refused_and_leave_it_active(hardware):
    for joints in (JOINTS[::-1], JOINTS[:5]):
        process = hardware.network.start("safety_filter", UNCONFIGURED | {"joints": joints})
        hardware.probe.wait_until(lambda process=process: not process.running, START_PATIENCE)
        assert process.wait() == 1
        assert f"/forward_velocity_controller has [{', '.join(JOINTS)}]" in process.output
    assert not any(any(state.velocity) for state in hardware.states)
    hardware.network.start("safety_filter", UNCONFIGURED | {"joints": JOINTS})
    hardware.wait_for_motion()
