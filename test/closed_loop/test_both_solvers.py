"""ProxQP, which a rosdep installation uses, on the programs of a real run."""

import numpy as np
import pytest
from support.rig import DEMO_ARM, Rig, plane_at

from cbf_safety_filter import qp


def test_proxqp_agrees_with_daqp_on_every_step_in_a_corner(monkeypatch):
    pytest.importorskip("daqp")
    pytest.importorskip("proxsuite")
    differences = []

    def solve_with_both(*program):
        reference, solution = (qp.BACKENDS[name](*program) for name in ("daqp", "proxsuite"))
        assert (solution is None) == (reference is None)
        if solution is not None:
            differences.append(np.abs(solution.point - reference.point).max())
        return solution

    monkeypatch.setitem(qp.BACKENDS, "both", solve_with_both)
    monkeypatch.setattr(qp, "backend", lambda: "both")
    normals = {"floor": (0, 0, 1), "wall": (-1, 0, 0)}
    rig = Rig(
        DEMO_ARM, "lag", obstacles={k: plane_at(DEMO_ARM, n, 0.1) for k, n in normals.items()}
    )
    wishes = np.random.default_rng(0).uniform(-3.0, 3.0, (8, 6))
    run, twin = rig.twins(lambda position, velocity, t: wishes[int(t)], 8.0)
    rig.assert_only_the_twin_touches(run, twin)
    assert not {"solver_failed", "internal_error"} & set(run.trace.status)
    assert len(differences) > 300
    assert max(differences) < 2e-3  # what a duality gap of 1e-6 allows
