"""`sim_robot` over DDS: it must behave like ros2_control on its topics."""

import math

import numpy as np
import pytest

pytest.importorskip("rclpy")

from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from support.ros import Network

from cbf_safety_filter.resources import share_path

ARM = {"urdf": str(share_path("urdf/arm.urdf"))}


def connect(network, interface):
    states = network.probe.listen(JointState, "joint_states")
    output = network.probe.publisher(Float64MultiArray, f"forward_{interface}_controller/commands")
    network.probe.wait_until(lambda: states and output.get_subscription_count())
    return states, lambda *data: output.publish(Float64MultiArray(data=data))


def repeat_until(network, send, condition):
    timer = network.probe.every(0.05, send)
    network.probe.wait_until(condition)
    timer.cancel()


def stamp(state):
    return state.header.stamp.sec + state.header.stamp.nanosec * 1e-9


def test_the_last_good_command_persists(tmp_path):
    with Network(tmp_path) as network:
        node = network.start("sim_robot", ARM, files=[share_path("config/arm.yaml")])
        states, send = connect(network, "velocity")
        assert states[0].position[0] == -0.75
        repeat_until(network, lambda: send(0.2, *[0.0] * 5), lambda: states[-1].velocity[0] > 0.1)
        send(math.nan, *[0.0] * 5)
        repeat_until(network, lambda: send(0.0), lambda: "Dropped" in node.output)
        before = states[-1].position[0]
        network.probe.wait_until(lambda: states[-1].position[0] > before + 0.1)
        assert states[-1].velocity[0] == pytest.approx(0.2, abs=0.01)
        assert "ServoPlant" in node.output


def test_delay_and_noise_apply_to_the_commanded_joints_in_their_order(tmp_path):
    own = tmp_path / "own.yaml"
    own.write_text(
        "sim_robot: {ros__parameters: {joints: [joint_3, joint_1], time_constant: 0, delay: 0.5,"
        " position_noise: 0.01, initial_position: [0.5, 0]}}"
    )
    with Network(tmp_path) as network:
        network.start("sim_robot", ARM, files=[own])
        states, send = connect(network, "velocity")
        network.probe.wait_until(lambda: len(states) > 100)
        assert states[0].name == [f"joint_{i}" for i in range(1, 7)]
        still = [state.position[2] for state in states]
        assert np.mean(still) == pytest.approx(0.5, abs=0.005) and 0.007 < np.std(still) < 0.013
        sent = network.probe.node.get_clock().now().nanoseconds * 1e-9
        repeat_until(network, lambda: send(1.0, 0.0), lambda: states[-1].velocity[2])
        assert stamp(next(state for state in states if state.velocity[2])) - sent >= 0.5
        assert list(states[-1].velocity) == pytest.approx([0, 0, 1, 0, 0, 0])


def test_the_cart_pole_waits_for_its_first_force(tmp_path):
    with Network(tmp_path) as network:
        settings = {"urdf": str(share_path("urdf/cart_pole.urdf")), "initial_position": [0, 3.0]}
        network.start("sim_robot", settings, files=[share_path("config/cart_pole.yaml")])
        states, send = connect(network, "effort")
        network.probe.wait_until(lambda: len(states) > 20)
        assert (states[-1].name, list(states[-1].position)) == (["pole", "slider"], [3.0, 0.0])
        repeat_until(network, lambda: send(0.0), lambda: states[-1].position[0] < 2.0)


def test_in_lockstep_a_late_command_costs_no_simulated_time(tmp_path):
    with Network(tmp_path) as network:
        network.start("sim_robot", ARM | {"lockstep": True, "time_constant": 0.0})
        states, send = connect(network, "velocity")
        repeat_until(network, lambda: send(*[1.0] * 6), lambda: states[-1].position[5] > 0.1)
        network.probe.spin(0.5)
        moving = [state for state in states if state.velocity[5]]
        assert moving[-1].position[5] < 0.4  # in real time it would be past 0.6
        elapsed = stamp(moving[-1]) - stamp(moving[0])
        assert moving[-1].position[5] - moving[0].position[5] == pytest.approx(elapsed)


def test_bad_set_up_is_one_line(tmp_path):
    with Network(tmp_path) as network:
        node = network.start("sim_robot", ARM | {"initial_position": [0.0, 0.0]})
        assert node.wait() == 1
        assert "'initial_position' has 2" in node.output and "Traceback" not in node.output
