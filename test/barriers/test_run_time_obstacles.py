"""Obstacles that come, move and go through the library."""

import math

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, sphere, tip_at

from cbf_safety_filter import SafetyFilterError
from cbf_safety_filter.barriers import obstacle_set
from testbed.robots import UR5

REST = np.zeros(6)
AHEAD = tip_at(DEMO_ARM, DEMO_ARM.home) + np.array([0.6, 0.0, 0.0])


@pytest.fixture
def safety():
    return Rig(DEMO_ARM).safety


def clearance(safety, t):
    return safety.step(DEMO_ARM.home, REST, REST, t).clearance


def test_an_obstacle_is_added_replaced_and_deleted(safety):
    assert clearance(safety, 0.0) == math.inf
    safety.set_obstacle("ball", sphere(AHEAD, 0.1))
    before = clearance(safety, 0.01)
    safety.set_obstacle("ball", sphere(AHEAD, 0.3))
    assert clearance(safety, 0.02) == pytest.approx(before - 0.2)
    safety.remove_obstacle("ball")
    safety.remove_obstacle("ball")
    assert clearance(safety, 0.03) == math.inf


def test_an_obstacle_moves_on_from_its_time_and_ends_with_its_lifetime(safety):
    safety.set_obstacle("ball", sphere(AHEAD, 0.1, velocity=[0.0, 0.0, 0.5]), t=10.0, lifetime=2.0)
    clearance(safety, 11.0)
    assert safety.obstacles["ball"].position == pytest.approx(AHEAD + np.array([0.0, 0.0, 0.5]))
    assert clearance(safety, 12.1) == math.inf
    assert safety.obstacles == {}


def test_a_reported_obstacle_can_be_set_again(safety):
    safety.set_obstacle("cell", {"type": "keep_in_box", "position": [0, 0, 1], "size": [4, 4, 4]})
    before = clearance(safety, 0.0)
    safety.set_obstacle("cell", safety.obstacles["cell"])
    assert clearance(safety, 0.01) == before < math.inf


@pytest.mark.parametrize(
    ("change", "times", "named"),
    [
        ({"radius": -1.0}, {}, "radius"),
        ({"position": [0.0, math.nan, 0.0]}, {}, "position"),
        ({"type": "sfere"}, {}, "Did you mean 'sphere'"),
        ({"allowed_links": ["tool"]}, {}, "Did you mean 'tool0'"),
        ({}, {"t": math.nan}, "finite time"),
        ({}, {"lifetime": 0.0}, "positive lifetime"),
    ],
)
def test_a_bad_obstacle_is_refused_and_the_old_one_stays(safety, change, times, named):
    safety.set_obstacle("ball", sphere(AHEAD, 0.1))
    before = clearance(safety, 0.0)
    with pytest.raises(SafetyFilterError, match=named):
        safety.set_obstacle("ball", {**sphere(AHEAD, 0.3), **change}, **times)
    assert clearance(safety, 0.01) == before


def test_the_number_of_obstacles_is_limited(safety, monkeypatch):
    monkeypatch.setattr(obstacle_set, "MAX_OBSTACLES", 2)
    for name in ("a", "b", "a"):
        safety.set_obstacle(name, sphere(AHEAD, 0.1))
    with pytest.raises(SafetyFilterError, match="the limit is 2"):
        safety.set_obstacle("c", sphere(AHEAD, 0.1))


def test_a_mounted_link_stays_free_when_its_floor_is_set_again_or_the_margin_grows():
    floor = {"type": "plane", "position": [0.0, 0.0, -0.03], "normal": [0.0, 0.0, 1.0]}
    safety = Rig(UR5, obstacles={"floor": floor}).safety
    safety.update(margin=0.1)
    safety.set_obstacle("floor", floor)
    assert safety.step(UR5.home, REST, REST, 0.0).status == "ok"
