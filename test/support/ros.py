"""The demo arm around a real filter process, for the tests that run over DDS."""

from pathlib import Path

import numpy as np
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.parameter import Parameter
from support.demo_arm import ARM, HOME, demo_robot

from cbf_safety_filter.sim.plants import LagPlant
from testbed.dds import network
from testbed.dds.cell import Cell
from testbed.dds.network import PATIENCE, START_PATIENCE

__all__ = ["PATIENCE", "START_PATIENCE", "Network"]

PATIENT = {"state_timeout": 1.0, "nominal_timeout": 1.0, "watchdog_timeout": 5.0}
"""Timeouts that a busy machine does not trip by itself."""
LOCKSTEP = {**dict.fromkeys(PATIENT, PATIENCE), "use_sim_time": True}
SPEED = 0.5
GENTLE = ARM | PATIENT | {"limits": {"acceleration": 1.0}}
"""A stop from SPEED then takes so long that no hiccup can make a ramp look like a jump."""


class Network(network.Network):
    """Its processes can also run the modules in test/support."""

    def __init__(self, folder):
        super().__init__(folder)
        tests = Path(__file__).parents[1]
        self.environment["PYTHONPATH"] += f":{tests}:{tests.parent}"

    def __exit__(self, *_):
        super().__exit__(True)  # pytest shows the processes' output if the test has failed


def arm_cell(network, **options):
    return Cell(network.probe, LagPlant(demo_robot(), HOME, time_constant=0.03), **options)


def start_arm(network, parameters=GENTLE, executable="safety_filter", **options):
    """Return a cell that runs in real time, and its filter's process."""
    process = network.start(executable, parameters)
    cell = arm_cell(network, **options)
    cell.connect(process)
    cell.run_in_real_time()
    return cell, process


def drive(cell, message=None):
    """Turn the last joint towards its middle, and wait until it does so at SPEED.

    `message` makes the nominal from that joint's speed.
    """
    speed = -SPEED if cell.plant.position[5] > 0.0 else SPEED
    wish = speed * np.eye(6)[5]
    cell.nominal = lambda *_: wish if message is None else message(speed)
    cell.probe.wait_until(
        lambda: (
            cell.status == "ok"
            and np.array_equal(cell.commands[-1], wish)
            and np.allclose(cell.plant.velocity, wish, atol=0.01)
        )
    )


def wait_for_rest(cell):
    cell.probe.wait_until(
        lambda: not cell.commands[-1].any() and np.abs(cell.plant.velocity).max() < 1e-3
    )


def assert_no_jump(commands):
    """The commands pass between rest and SPEED, on a ramp."""
    assert np.ptp(commands, axis=0).max() >= SPEED
    assert np.abs(np.diff(commands, axis=0)).max() < 0.6 * SPEED


def finding(cell, check):
    """Return the message of one of the filter's checks on /diagnostics."""
    status = cell.diagnostics.get(f"{cell.node}: {check}")
    return status.message if status else ""


def set_parameters(cell, **values):
    changes = [Parameter(name, value=value).to_parameter_msg() for name, value in values.items()]
    request = SetParametersAtomically.Request(parameters=changes)
    service = f"{cell.node}/set_parameters_atomically"
    return cell.probe.call(SetParametersAtomically, service, request).result
