"""Which link pairs are kept apart, and why the others are not."""

from itertools import combinations

import numpy as np
import pytest
from support.rig import by_name
from support.urdfs import ball, collision_model, joint, link, urdf

from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.model.chain import Chain
from cbf_safety_filter.model.link_pair import LinkPair
from cbf_safety_filter.sim.contact import ContactJudge
from testbed.robots import PANDA, UR5


def planar_arm(base, hand, elbow=(-3.2, 3.2), shoulder=(-3.2, 3.2), upper_arm=0.5):
    """A base and a hand with these shapes, two joints apart."""
    return urdf(
        link("base", base),
        link("upper", ball("0 0 1")),
        link("hand", hand),
        joint("shoulder", "base", "upper", span=shoulder),
        joint("elbow", "upper", "hand", xyz=f"{upper_arm} 0 0", span=elbow),
    )


FOLDING = planar_arm(ball(), ball("0.5 0 0"))


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (FOLDING, None),
        (planar_arm(ball(), ball("0.5 0 0"), elbow=(-2.5, 2.5)), "never touch"),
        (planar_arm(ball(), ball("0.5 0 0.106")), "never touch"),
        (planar_arm(ball(), ball(), upper_arm=0.05), "always touch"),
        # These touch in about one pose in a million, which no sampling would find.
        (planar_arm(ball("0 0.7 0", 0.001), ball("0.5 0 0", 0.001)), None),
    ],
    ids=["can touch", "limits part them", "pass 6 mm apart", "overlap", "two needles"],
)
def test_a_pair_is_left_out_only_if_it_always_or_never_touches(source, reason):
    shapes = collision_model(source)
    assert shapes.ignored_pairs.get(("base", "hand")) == reason
    assert shapes.pairs == ([] if reason else [("base", "hand")])
    assert shapes.ignored_pairs["base", "upper"] == "adjacent"
    assert shapes.warnings == []


@pytest.mark.parametrize(("lever", "upper_arm"), [(0.003, 0.1005), (0.05, 0.0542)])
def test_a_pair_that_is_hardly_ever_apart_is_left_out_with_a_warning(lever, upper_arm):
    shapes = collision_model(planar_arm(ball(), ball(f"{lever} 0 0"), upper_arm=upper_arm))
    assert shapes.ignored_pairs["base", "hand"] == "nearly always within 4 mm"
    assert shapes.warnings[0].startswith("base and hand are nearly always within 4 mm")


def test_an_srdf_is_honoured_and_its_unknown_links_are_warned_of():
    srdf = urdf(
        '<disable_collisions link1="hand" link2="base" reason="User"/>',
        '<disable_collisions link1="hand" link2="camera"/>',
    )
    shapes = collision_model(FOLDING, srdf=srdf)
    assert shapes.pairs == []
    assert shapes.ignored_pairs["base", "hand"] == "SRDF (User)"
    assert shapes.warnings[0] == "The SRDF names links that the URDF lacks: camera."


@pytest.mark.parametrize(("elbow", "named"), [((-3.2, 3.2), True), ((-2.5, 2.5), False)])
def test_a_disabled_pair_is_named_if_it_can_touch(elbow, named):
    srdf = urdf('<disable_collisions link1="hand" link2="base" reason="Never"/>')
    warnings = collision_model(planar_arm(ball(), ball("0.5 0 0"), elbow), srdf=srdf).warnings
    assert ["can touch" in text and "base / hand" in text for text in warnings] == [True] * named


def test_the_pandas_own_srdf_lets_its_hand_hit_link_5():
    shapes = collision_model(PANDA.urdf, PANDA.package_dirs, joints=PANDA.joints, srdf=PANDA.srdf)
    assert "panda_link5 / panda_hand" in shapes.warnings[0]


@pytest.mark.parametrize(
    ("srdf", "message"),
    [
        ("/no/such.srdf", "Cannot read '/no/such.srdf'"),
        (FOLDING, "names a URDF"),
        (urdf('<disable_collisions link1="hand"/>'), "without 'link1' and 'link2'"),
    ],
    ids=["missing", "a urdf", "half a pair"],
)
def test_a_bad_srdf_is_refused(srdf, message):
    with pytest.raises(ModelError, match=message):
        collision_model(FOLDING, srdf=srdf)


def test_self_collision_can_be_switched_off():
    assert collision_model(FOLDING, self_collision=False).pairs == []


def test_an_attachment_is_kept_from_the_arm_but_not_from_its_own_link():
    tool = {"link": "hand", "type": "sphere", "radius": 0.05, "position": [0.5, 0, 0]}
    shapes = collision_model(planar_arm(ball(), ball()), attachments={"tool": tool})
    assert shapes.pairs == [("base", "tool")]
    assert shapes.ignored_pairs["hand", "tool"] == "rigidly joined"


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name)
@pytest.mark.parametrize("with_srdf", [False, True], ids=["no srdf", "srdf"])
def test_every_pair_of_a_real_arm_is_kept_or_named(arm, with_srdf):
    srdf = arm.srdf if with_srdf else ""
    shapes = collision_model(arm.urdf, arm.package_dirs, joints=arm.joints, srdf=srdf)
    every = list(combinations(shapes.geometry, 2))
    assert sorted([*shapes.pairs, *shapes.ignored_pairs]) == sorted(every)
    judged = ContactJudge(arm.robot(), {}, srdf=srdf).self_pairs
    left_out = {why for pair, why in shapes.ignored_pairs.items() if frozenset(pair) in judged}
    assert left_out <= {"never touch"}
    assert set(map(frozenset, shapes.pairs)) <= judged


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name)
def test_pairs_that_never_touch_stay_apart_on_the_real_meshes(arm, tmp_path):
    shapes = collision_model(arm.urdf, arm.package_dirs, joints=arm.joints)
    kept = [f'<disable_collisions link1="{a}" link2="{b}"/>' for a, b in shapes.pairs]
    (tmp_path / "kept.srdf").write_text(urdf(*kept))
    robot = arm.robot()
    judge = ContactJudge(robot, {}, srdf=str(tmp_path / "kept.srdf"))
    poses = np.random.default_rng(0).uniform(robot.lower, robot.upper, (500, len(arm.joints)))
    assert judge.self_pairs
    assert min(map(judge.self_clearance, poses)) > 0.002


@pytest.mark.parametrize("arm", [UR5, PANDA], ids=by_name)
def test_a_pair_keeps_its_gap_within_its_free_zones(arm):
    robot, random, tried = arm.robot(), np.random.default_rng(0), 0
    shapes = collision_model(arm.urdf, arm.package_dirs, joints=arm.joints)
    for (first, second), zones in shapes.free_zones.items():
        chain = Chain(robot, first, second)
        values = random.uniform(chain.lower, chain.upper, (1500, len(chain.names)))
        for zone in zones:
            bins = ((values[:, chain.names.index(zone.joint)] - zone.lower) // zone.width).astype(
                int
            )
            free = values[(zone.bits >> bins) & 1 == 1]
            gaps = LinkPair(shapes.hulls[first], shapes.hulls[second], chain).gaps(free)
            assert gaps.min() >= 0.95 * zone.gap
            tried += len(free)
    assert tried > 500
