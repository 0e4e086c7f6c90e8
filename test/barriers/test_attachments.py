"""Parts that are attached and detached while the filter runs."""

import numpy as np
import pytest
from support.rig import Rig, constant, sphere, tip_at

from cbf_safety_filter.barriers.body import MAX_PARTS
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import simulate
from testbed.campaign.scenes import draw_position
from testbed.plans import straight_move
from testbed.robots import PANDA

PART = {"link": PANDA.tip, "type": "box", "size": [0.03, 0.03, 0.1], "position": [0, 0, 0.04]}
TIP = tip_at(PANDA, PANDA.home)
REST = np.zeros(7)


def table_below(depth):
    return {"type": "box", "position": [*TIP[:2], TIP[2] - depth - 0.05], "size": [0.3, 0.3, 0.1]}


def judge_with_part(rig):
    parts = load_parameters({"attachments": {"part": PART}}).attachments
    return ContactJudge(rig.robot, rig.safety.obstacles, parts)


def towards(rig, shift):
    goal = straight_move(rig.robot, PANDA.tip, PANDA.home, np.array(shift), 1.0).positions[-1]
    return lambda position, velocity, t: 2.0 * (goal - position)


@pytest.mark.parametrize(
    "shape",
    [
        PART,
        {"link": "panda_link4", "type": "cylinder", "radius": 0.1, "length": 0.3, "rpy": [1, 0, 0]},
        {"link": PANDA.tip, "type": "capsule", "radius": 0.02, "length": 0.2},
    ],
    ids=lambda shape: shape["type"],
)
def test_a_part_attached_later_is_the_same_as_one_of_the_parameters(shape):
    scene = {"obstacles": {"ball": sphere([0.4, 0.1, 0.4], 0.2)}, "self_collision": False}
    heavy = shape | {"mass": 2.0}
    bare, early = Rig(PANDA, **scene).safety, Rig(PANDA, **scene, attachments={"it": heavy}).safety
    late = Rig(PANDA, **scene).safety
    late.attach("other", PART | {"mass": 1.0})
    late.attach("it", PART)
    late.attach("it", heavy)
    late.detach("other")
    late.detach("nothing")

    def assert_alike(first, second):
        random = np.random.default_rng(0)
        for position in [draw_position(first.robot, random) for _ in range(30)]:
            assert first.robot.inertia(position) == pytest.approx(second.robot.inertia(position))
            results = []
            for safety in (first, second):
                safety.reset()
                results.append(safety.step(position, REST + 0.2, REST, 0.0))
            assert results[0].clearance == pytest.approx(results[1].clearance, abs=1e-6)

    assert_alike(late, early)
    assert list(late.attachments) == list(late.parameters.attachments) == ["it"]
    late.detach("it")
    assert_alike(late, bare)


def test_the_mass_of_a_part_is_in_the_efforts():
    rig = Rig(PANDA, command_interface="effort", rate=1000.0)
    before = rig.safety.stop(0.0, PANDA.home, REST).command
    rig.safety.attach("part", PART | {"mass": 2.0})
    rig.safety.reset()
    gained = rig.safety.stop(0.0, PANDA.home, REST).command - before
    weight = rig.safety.robot.frame_jacobian(PANDA.home, "part")[2] * 2.0 * 9.81
    assert gained == pytest.approx(weight, abs=1e-6)


def test_a_held_part_is_kept_off_an_obstacle_until_it_is_allowed():
    rig = Rig(PANDA, "lag", obstacles={"table": table_below(0.15)})
    rig.safety.attach("part", PART)
    run, twin = rig.twins(towards(rig, [0, 0, -0.1]), 2.5)
    judge = judge_with_part(rig)
    assert judge.clearance(twin.path[-1]) < 0.0
    assert 0.01 <= judge.sweep(run.times, run.path).clearance < 0.013
    rig.safety.allow_links("table", ["part"])
    run, twin = rig.twins(towards(rig, [0, 0, -0.1]), 2.5)
    assert run.path[-1] == pytest.approx(twin.path[-1], abs=0.01)
    rig.safety.allow_links("table", [])
    assert rig.safety.nearest(run.path[-1])[:2] == ("part", "table")


def test_an_obstacle_may_allow_a_part_before_and_after_it_is_attached():
    rig = Rig(PANDA, obstacles={"table": table_below(0.09) | {"allowed_links": ["part"]}})
    assert any("only while a part of that name" in text for text in rig.safety.warnings)
    for _ in range(2):
        rig.safety.attach("part", PART)
        assert rig.safety.nearest(PANDA.home).link != "part"
        rig.safety.detach("part")


@pytest.mark.parametrize("sunk", [0.0, 0.002, 0.01])
def test_a_part_on_the_table_neither_jolts_nor_traps_the_arm(sunk):
    rig = Rig(PANDA, "lag", obstacles={"table": table_below(0.09 - sunk)})
    rig.safety.attach("part", PART)
    assert not simulate(rig.safety, rig.plant(), constant(REST), 0.3).trace.command.any()
    run, twin = rig.twins(towards(rig, [0, 0, 0.1]), 2.0)
    assert run.path[-1] == pytest.approx(twin.path[-1], abs=0.01)
    run, twin = rig.twins(towards(rig, [0, 0, -0.03]), 2.0)
    assert tip_at(PANDA, twin.path[-1])[2] < TIP[2] - 0.02
    lowest = min(rig.safety.robot.frame_position(q, "part")[2] for q in run.trace.position)
    assert lowest > TIP[2] - 0.04 - 0.001


def test_a_long_part_is_kept_off_the_arm_unless_the_link_is_allowed():
    rod = {"link": PANDA.tip, "type": "capsule", "radius": 0.02, "length": 0.5}
    rod["position"] = [0, 0, 0.25]
    rig = Rig(PANDA, "lag")
    rig.safety.attach("rod", rod)
    run, twin = rig.twins(constant([0, 0, 0, 0, 0, -0.8, 0]), 1.5)
    judge = ContactJudge(rig.robot, {}, load_parameters({"attachments": {"rod": rod}}).attachments)
    hit = judge.self_sweep(twin.times, twin.path)
    assert hit.clearance <= 0.0 < judge.self_sweep(run.times, run.path).clearance
    rig.safety.allow_links("rod", [f"panda_link{k}" for k in range(4)])
    assert ("panda_link1", "rod") not in rig.safety.shapes.pairs


def test_a_grasped_obstacle_becomes_the_part():
    safety = Rig(PANDA, obstacles={"part": sphere(np.add(TIP, [0, 0, -0.05]), 0.01)}).safety
    safety.attach("part", PART)
    assert safety.obstacles == {}


def test_bad_parts_are_refused_and_change_nothing():
    safety = Rig(PANDA).safety
    for number in range(MAX_PARTS):
        safety.attach(f"part{number}", PART)
    for name, part, message in [
        ("one more", PART, f"the limit is {MAX_PARTS} parts"),
        ("part0", PART | {"link": "panda_hnad"}, "Did you mean 'panda_hand'"),
        ("part0", PART | {"allowed_links": ["panda_lnk1"]}, "Did you mean 'panda_link1'"),
        ("part0", PART | {"size": None}, "needs 'size'"),
        ("panda_hand", PART, "has the name of a link"),
    ]:
        with pytest.raises(ParameterError, match=message):
            safety.attach(name, part)
    with pytest.raises(ParameterError, match="no obstacle or attachment 'table'"):
        safety.allow_links("table", [])
    assert len(safety.attachments) == MAX_PARTS
    safety.attach("part0", PART | {"mass": 1.0})
    assert safety.step(PANDA.home, REST, REST, 0.0).status == "ok"


def test_a_part_that_always_touches_a_link_is_not_kept_from_it():
    rod = {"link": "panda_link7", "type": "capsule", "radius": 0.01, "length": 0.3}
    safety = Rig(PANDA, obstacles={"table": table_below(0.3)}).safety
    safety.attach("rod", rod)
    assert safety.nearest(PANDA.home).other == "table"


def test_the_bound_on_the_inertia_grows_with_a_part():
    values = {"mode": "total_energy", "inertia": {"use_bound": True}}
    values["obstacles"], heavy = {"table": table_below(0.3)}, PART | {"mass": 3.0}
    early, late = Rig(PANDA, **values, attachments={"part": heavy}), Rig(PANDA, **values)
    late.safety.attach("part", heavy)
    barriers = []
    for safety in (early.safety, late.safety):
        safety.update(alpha_e=50.0)
        barriers.append(safety.step(PANDA.home, REST + 0.2, REST, 0.0).energy_barrier)
    assert barriers[0] == pytest.approx(barriers[1])
