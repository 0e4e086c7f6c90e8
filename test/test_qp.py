"""Both solvers, alone and in the filter."""

import numpy as np
import pytest
from scipy.optimize import minimize

from cbf_safety_filter import SafetyFilterError, qp
from testbed.campaign.episodes import Campaign
from testbed.campaign.outcomes import run_episode

BOX = -np.ones(3), np.ones(3)


@pytest.fixture(params=qp.BACKENDS)
def solver(request, monkeypatch):
    pytest.importorskip(request.param)
    monkeypatch.setattr(qp, "backend", lambda: request.param)


def test_the_point_is_the_nearest_feasible_one(solver):
    rng = np.random.default_rng(0)
    for _ in range(30):
        target, rows = 2.0 * rng.normal(size=3), rng.normal(size=(8, 3))
        floors = -rng.uniform(0.1, 2.0, 8)
        expected = minimize(
            lambda x, target=target: 0.5 * (x - target) @ (x - target),
            np.zeros(3),
            bounds=[(-1.0, 1.0)] * 3,
            constraints={"type": "ineq", "fun": lambda x, a=rows, b=floors: a @ x - b},
            tol=1e-12,
        )
        point, multipliers = qp.nearest_point(target, *BOX, rows, floors)
        assert point == pytest.approx(expected.x, abs=1e-5)
        assert (rows @ point - floors)[multipliers > 1e-5] == pytest.approx(0.0, abs=1e-6)
        assert multipliers.min() > -1e-6


def test_contradictory_rows_give_no_point(solver):
    rows = np.array([[1.0, 0.0, 0.0], [-1.0, 0.0, 0.0]])
    try:
        assert qp.nearest_point(np.zeros(3), *BOX, rows, np.array([0.5, 0.5])) is None
    except qp.SolverError:
        assert qp.backend() == "proxsuite"


@pytest.mark.parametrize("point", [[-0.5, 0.0, 0.0], [1.0, np.nan, 0.0]])
def test_a_wrong_answer_is_caught(monkeypatch, point):
    wrong = qp.Solution(np.array(point), np.zeros(1))
    monkeypatch.setitem(qp.BACKENDS, qp.backend(), lambda *problem: wrong)
    with pytest.raises(qp.SolverError, match="breaks a constraint"):
        qp.nearest_point(np.zeros(3), *BOX, np.eye(1, 3), np.zeros(1))


def test_without_a_solver_the_error_names_both(monkeypatch):
    monkeypatch.setattr(qp.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(SafetyFilterError, match="'daqp' or 'proxsuite'"):
        qp.backend.__wrapped__()


@pytest.mark.parametrize("number", range(4))
def test_each_solver_keeps_a_hostile_episode_safe(solver, number):
    outcome = run_episode(Campaign(overrides={"rate": 100.0}), number)
    assert outcome.violations == []
    assert outcome.twin_violations
