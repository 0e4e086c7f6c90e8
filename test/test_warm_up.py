"""Set-up loads every kernel. With a cold cache, one that is left would compile as the arm moves."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.demo_arm import ARM, BALL, HOME

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.barriers.custom import EndEffectorSphere
from cbf_safety_filter.compiled.cache import Cache
from cbf_safety_filter.sim.plants import EffortPlant, LagPlant, PositionPlant

PLANTS = {"velocity": LagPlant, "position": PositionPlant, "effort": EffortPlant}


def kernels_loaded_late(interface):
    safety = SafetyFilter.from_urdf(ARM["urdf"], ARM | {"command_interface": interface})
    safety.add_barrier(EndEffectorSphere(safety.robot, "tool0", [0.3, 0.5, 0.5], 0.15))
    late, load = [], Cache.load_overload

    def note(cache, *arguments):
        late.append(cache._function.__name__)
        return load(cache, *arguments)

    Cache.load_overload = note
    safety.set_obstacle("ball", BALL)
    safety.set_obstacle("box", {"type": "box", "position": [0.4, -0.7, 0.3], "size": [0.1] * 3})
    safety.attach("part", {"link": "tool0", "type": "box", "size": [0.04] * 3, "mass": 0.4})
    safety.update(margin=0.03)
    lag = {} if interface == "effort" else {"time_constant": 0.05}
    plant, statuses = PLANTS[interface](safety.robot, HOME, **lag), set()
    for _ in range(100):
        rest = safety.robot.gravity(plant.position) if interface == "effort" else 0.0
        wish = np.eye(6)[0] * (50.0 if interface == "effort" else 2.0) + rest
        result = safety.step(
            plant.position, plant.velocity, wish + HOME * (interface == "position"), plant.time
        )
        statuses.add(result.status)
        plant.send(result.command)
        plant.advance(0.01)
    safety.detach("part")
    safety.stop(plant.time)
    assert "filtered" in statuses
    return late


@pytest.mark.parametrize("interface", PLANTS)
def test_no_kernel_is_loaded_after_set_up(interface):
    program = f"import test_warm_up as test; print(test.kernels_loaded_late({interface!r}))"
    paths = [str(Path(__file__).parent), *sys.path]
    command = [sys.executable, "-c", f"import sys; sys.path[:] = {paths!r}; {program}"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=280, check=False)
    assert result.stdout.strip() == "[]", result.stderr
