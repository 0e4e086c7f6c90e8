import numpy as np
import pytest
from support.demo_arm import ARM, HOME, demo_robot

from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.plants import IdealPlant, LagPlant, ServoPlant
from cbf_safety_filter.supervision.following import FollowingMonitor

LAG = {"time_constant": 0.05, "delay": 0.02}
SERVO = {"gain": [120, 120, 50, 5, 5, 2], "rotor_inertia": 0.1, "delay": 0.02}


def findings(servo, plant_type, scale=1.0, **plant_options):
    """Swing every joint for four seconds; the plant gets `scale` times each command."""
    robot = demo_robot(servo=servo)
    monitor = FollowingMonitor(robot, load_parameters(ARM | {"servo": servo}))
    plant, found = plant_type(robot, HOME, **plant_options), set()
    for tick in range(400):
        command = np.sin(np.linspace(2.0, 4.0, 6) * plant.time)
        monitor.record(plant.time, command)
        if tick % 5 == 0:
            monitor.check(plant.time, plant.position, plant.velocity)
            found.add(monitor.finding(plant.time))
        plant.send(scale * command)
        plant.advance(0.01)
    assert monitor.finding(plant.time + 10.0) == ""
    return found - {""}


def test_a_servo_as_declared_or_faster_passes():
    assert not findings(LAG, LagPlant, time_constant=0.05, delay=0.02)
    assert not findings(LAG, IdealPlant)
    assert not findings(SERVO, ServoPlant, gain=SERVO["gain"], delay=0.02)


@pytest.mark.parametrize(
    "plant",
    [
        {"time_constant": 0.4},
        {"time_constant": 0.05, "delay": 0.25},
        {"time_constant": 0.05, "scale": 0.0},
        {"time_constant": 0.05, "scale": 1.5},
    ],
    ids=["slow", "late", "dead", "too fast"],
)
def test_a_worse_servo_is_found(plant):
    assert "does not follow" in findings(LAG, LagPlant, **plant).pop()
