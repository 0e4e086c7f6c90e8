"""`cbf-safety-filter demo` as a user runs it: real nodes, over DDS."""

import contextlib
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy")
pytest.importorskip("plotly")

from sensor_msgs.msg import JointState
from support.ros import START_PATIENCE, Network
from support.traces import read_report

from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.demo.processes import isolate
from testbed.robots import UR5

pytestmark = pytest.mark.timeout(900)
TIME_LIMIT = 800


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as network:
        yield network


def start_demo(network, *options):
    output = ["--output", network.folder / "my demo"]
    command = [sys.executable, "-m", "cbf_safety_filter", "demo", *output, *options]
    return network.run(command, TIME_LIMIT)


def nodes_of(network):
    """Return the ids of the demo's nodes, by module. Each names the output folder."""
    nodes = {}
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            words = file.read_text(errors="replace").split("\0")
            if str(network.folder / "my demo" / "parameters.yaml") in words:
                nodes[words[3].rpartition(".")[2]] = int(file.parent.name)
    return nodes


def verdicts(demo):
    lines = demo.output.splitlines()
    return [[line for line in lines if line.startswith(s)][-1] for s in ("Without the", "With the")]


def test_the_part_hits_the_shelf_only_without_the_filter_and_its_camera(network):
    demo = start_demo(network, "pick")
    assert demo.wait(TIME_LIMIT) == 0
    unfiltered, filtered = verdicts(demo)
    assert "CONTACT" in unfiltered and "/ divider" in unfiltered
    assert "no contact" in filtered and "part put down" in filtered

    folder = network.folder / "my demo"
    trace = Trace.load(folder / "filtered.npz")
    assert "part / camera" in trace.limiting
    assert not any("divider" in key for key in trace.parameters)
    replay = read_report(folder / "report.html")["replay"]
    assert replay["clouds"] and [p["name"] for p in replay["parts"] if p["held"]] == ["part"]


def test_the_arm_touches_the_ball_only_without_the_filter(network):
    network.environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "OFF"  # no node would find another
    states = network.probe.listen(JointState, "joint_states")
    strangers = set()
    network.probe.every(0.5, lambda: strangers.update(network.probe.node.get_node_names()))
    demo = start_demo(network)
    network.probe.wait_until(lambda: not demo.running, TIME_LIMIT)

    assert demo.wait() == 0
    unfiltered, filtered = verdicts(demo)
    assert "CONTACT" in unfiltered and "/ ball" in unfiltered
    assert "no contact" in filtered and "goal reached" in filtered
    assert strangers == {"probe"} and not states, "the demo showed up in the caller's domain"
    assert not nodes_of(network)

    folder = network.folder / "my demo"
    trace = Trace.load(folder / "filtered.npz")
    assert any("ball" in name for name in trace.limiting)
    assert np.abs(trace.command - trace.nominal).max() > 0.1
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert "link_6" in (folder / "report.html").read_text()


def test_the_pole_falls_only_without_the_filter(network):
    demo = start_demo(network, "--cart-pole")
    assert demo.wait(TIME_LIMIT) == 0
    assert "FELL" in verdicts(demo)[0]
    lean = np.degrees(Trace.load(network.folder / "my demo/filtered.npz").position[:, 1] - np.pi)
    assert 20.0 < np.abs(lean).max() < 30.0


def test_an_unedited_urdf_needs_no_parameters(network):
    demo = start_demo(network, "--urdf", UR5.urdf)
    assert demo.wait(TIME_LIMIT) == 0
    unfiltered, filtered = verdicts(demo)
    assert "CONTACT" in unfiltered and "no contact" in filtered
    (report,) = network.folder.rglob("report.html")
    assert "drawn as rods" not in report.read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "killed"])
def test_no_node_outlives_the_demo(network, number):
    demo = start_demo(network)
    network.probe.wait_until(lambda: "mm away" in demo.output, START_PATIENCE)
    assert nodes_of(network)
    os.killpg(demo.popen.pid, number)
    if number == signal.SIGINT:
        assert demo.wait() == 130 and not nodes_of(network)
        assert "Traceback" not in demo.output
    network.probe.wait_until(lambda: not nodes_of(network))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_node_that_dies_ends_the_demo_by_name(network):
    demo = start_demo(network)
    network.probe.wait_until(lambda: len(nodes_of(network)) == 2, START_PATIENCE)
    os.kill(nodes_of(network)["sim_robot"], signal.SIGKILL)
    assert demo.wait() == 1
    assert "sim_robot ended" in demo.output and not nodes_of(network)


def test_the_callers_network_settings_are_dropped():
    reaching_out = {
        "ROS_STATIC_PEERS": "127.0.0.1",
        "ROS_DISCOVERY_SERVER": "127.0.0.1:11811",
        "RMW_IMPLEMENTATION": "rmw_zenoh_cpp",
        "FASTRTPS_DEFAULT_PROFILES_FILE": "profiles.xml",
        "CYCLONEDDS_URI": "cyclone.xml",
    }
    namespaces = set()
    for _ in range(300):
        environment = reaching_out | {"ROS_DOMAIN_ID": "77", "ROS_DISTRO": "humble"}
        namespaces.add(isolate(environment))
        assert environment.keys().isdisjoint(reaching_out)
        assert environment["ROS_DOMAIN_ID"] not in ("0", "77")
        assert environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"
        assert environment["ROS_LOCALHOST_ONLY"] == "1"
    assert len(namespaces) > 290
