"""A set-up that is wrong is refused before any slow work."""

import pytest
from support.urdfs import ball, joint, link, one_link, shape, urdf

from cbf_safety_filter import SafetyFilter, SafetyFilterError

ROD = one_link(ball("0.5 0 0"))
POST = {"type": "sphere", "radius": 0.1, "position": [1, 0, 0]}
LOST_MESH = link("tip", shape('<mesh filename="lost.stl"/>')), joint("end", "arm", "tip", "fixed")
URDFS = {
    "no usable inertia": urdf(link("a"), link("b", ball(), inertial=""), joint("turn", "a", "b")),
    "lost.stl": urdf(link("base"), link("arm", ball()), joint("turn", "base", "arm"), *LOST_MESH),
}
PARAMETERS = {
    "lost.srdf": {"srdf": "lost.srdf"},
    "lost.scene": {"scene": "lost.scene"},
    "lost.yaml": {"limits.file": "lost.yaml"},
    "lost.obj": {"obstacles.a": {"type": "mesh", "file": "lost.obj", "position": [0, 0, 0]}},
    "unknown link 'bases'": {"obstacles.a": POST | {"allowed_links": ["bases"]}},
    "contact_energy": {
        "mode": "kinematic",
        "obstacles.a": POST | {"contact_energy": 1, "allowed_links": ["arm"]},
    },
    "time_constant": {"servo.time_constant": [0.1, 0.1]},
    "tool_frame": {"tool_frame": "lost"},
    "bands.a.joint": {"bands.a": {"joint": "lost", "center": 0, "half_width": 1}},
}


@pytest.mark.parametrize("cause", [*URDFS, *PARAMETERS])
def test_no_shape_is_cut_before_the_refusal(monkeypatch, cause):
    monkeypatch.delattr("cbf_safety_filter.model.collision.hulls_of")
    with pytest.raises(SafetyFilterError, match=cause):
        SafetyFilter.from_urdf(URDFS.get(cause, ROD), PARAMETERS.get(cause))
