"""The barriers themselves, recomputed here from Pinocchio's own reading of the URDF."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pinocchio as pin
import pytest
from support.rig import DEMO_ARM, Rig, constant, first_joint, sphere, tip_at

from cbf_safety_filter.sim.loop import simulate
from testbed.robots import UR5

ALPHA_E, MARGIN, ROTOR = 20.0, 0.01, 0.1
PROBE, BALL = 0.05, 0.15
CENTRE = tip_at(DEMO_ARM, DEMO_ARM.home + first_joint(DEMO_ARM, 1.5))
SWING = first_joint(DEMO_ARM, 2.5)


def probe_rig(plant, arm=DEMO_ARM, **parameters):
    """Only a sphere at the tip must avoid the ball, so that h is known in closed form."""
    links = arm.robot().link_names
    return Rig(
        arm,
        plant,
        {"rotor_inertia": ROTOR},
        alpha_e=ALPHA_E,
        margin=MARGIN,
        self_collision=False,
        attachments={"probe": {"type": "sphere", "radius": PROBE, "link": arm.tip}},
        obstacles={"ball": sphere(CENTRE, BALL, allowed_links=links)},
        **parameters,
    )


def least_barrier(run, energy):
    """Return the least of alpha_e h - energy(dq, J_h, D), J."""
    model = pin.buildModelFromUrdf(DEMO_ARM.urdf)
    data, tip = model.createData(), model.getFrameId(DEMO_ARM.tip)
    values = []
    for q, dq in zip(run.trace.position, run.trace.velocity, strict=True):
        jacobian = pin.computeFrameJacobian(model, data, q, tip, pin.LOCAL_WORLD_ALIGNED)[:3]
        pin.framesForwardKinematics(model, data, q)
        offset = data.oMf[tip].translation - CENTRE
        distance = np.linalg.norm(offset)
        inertia = pin.crba(model, data, q) + ROTOR * np.eye(6)
        h = distance - PROBE - BALL - MARGIN
        values.append(ALPHA_E * h - energy(dq, offset / distance @ jacobian, inertia))
    return min(values)


def approach_energy(dq, gradient, inertia):
    return 0.5 * min(gradient @ dq, 0.0) ** 2 / (gradient @ np.linalg.solve(inertia, gradient))


def total_energy(dq, gradient, inertia):
    return 0.5 * dq @ inertia @ dq


@pytest.mark.parametrize("plant", ["servo", "lag", "ideal"])
@pytest.mark.parametrize("rate", [100, 1000])
@pytest.mark.parametrize(
    ("mode", "energy"), [("energy", approach_energy), ("total_energy", total_energy)]
)
def test_the_energy_barrier_stays_non_negative(mode, energy, rate, plant):
    rig = probe_rig(plant, mode=mode, rate=rate)
    run, twin = rig.twins(constant(SWING), 2.0)
    rig.assert_only_the_twin_touches(run, twin, comes_within=0.1)  # it may skirt the ball
    assert least_barrier(twin, energy) < 0.0 <= least_barrier(run, energy)
    assert run.trace.energy_barrier.min() >= 0.0


@pytest.mark.parametrize("plant", ["servo", "ideal"])
@pytest.mark.parametrize("inertia", [{"use_bound": True}, {"bound": 12.0}], ids=str)
def test_a_bound_can_replace_the_inertia_matrix(inertia, plant):
    rig = probe_rig(plant, mode="total_energy", inertia=inertia)
    bound = inertia.get("bound") or rig.robot.inertia_bound()
    run, twin = rig.twins(constant(SWING), 4.0)
    rig.assert_only_the_twin_touches(run, twin, comes_within=0.1)  # a bound skirts the ball widely
    assert least_barrier(run, lambda dq, *_: bound * dq @ dq) >= 0.0
    assert least_barrier(run, total_energy) >= 0.0


@pytest.mark.parametrize("plant", ["servo", "lag", "ideal"])
def test_kinematic_mode_keeps_clear_but_does_not_bound_the_energy(plant):
    rig = probe_rig(plant, mode="kinematic")
    run, twin = rig.twins(constant(SWING), 2.0)
    rig.assert_only_the_twin_touches(run, twin)
    assert least_barrier(run, total_energy) < 0.0


@pytest.mark.parametrize("mode", ["energy", "total_energy"])
def test_a_heavier_arm_brakes_earlier(mode):
    def braking_distance(factor):
        urdf = re.sub(
            r'(<mass value| i[xyz][xyz])="([^"]+)"',
            lambda found: f'{found[1]}="{factor * float(found[2])}"',
            Path(DEMO_ARM.urdf).read_text(),
        )
        # Both arms have the same lag, so only their energy differs.
        rig = probe_rig("lag", replace(DEMO_ARM, urdf=urdf), mode=mode)
        swing = 0.4 * SWING
        run, twin = rig.twins(constant(swing), 3.0, velocity=swing)
        rig.assert_only_the_twin_touches(run, twin)
        braking = np.flatnonzero(np.abs(run.trace.command - swing).max(axis=1) > 0.01)[0]
        return rig.judge.clearance(run.trace.position[braking])

    assert braking_distance(6.0) > braking_distance(1.0) + 0.05


@pytest.mark.parametrize(("rate", "plant"), [(100, "servo"), (100, "ideal"), (500, "servo")])
def test_the_printed_law_fails_at_real_rates_where_the_sampled_one_holds(rate, plant):
    """The printed law is erratic here: one run turns on rounding, a family of them does not."""
    ball = sphere(tip_at(UR5, UR5.home + first_joint(UR5, 1.2)), 0.15)
    least = {}
    for mode in ("energy_continuous", "energy"):
        rig = Rig(UR5, plant, mode=mode, rate=rate, alpha_e=100.0, obstacles={"ball": ball})
        least[mode] = []
        for speed in np.linspace(1.2, 2.0, 5):
            rig.safety.reset()
            run = simulate(rig.safety, rig.plant(), constant(first_joint(UR5, speed)), 1.5)
            least[mode].append(rig.clearance(run))
    assert min(least["energy_continuous"]) < 0.0
    assert min(least["energy"]) > MARGIN
