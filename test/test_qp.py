"""The solver, against SciPy's, and the projection that spares most calls to it."""

import numpy as np
import pytest
from scipy.optimize import minimize

from cbf_safety_filter import qp
from cbf_safety_filter.program.projection import new_active_set, project

BOX = -np.ones(3), np.ones(3)


@pytest.mark.parametrize("weights", [None, [1.0, 10.0, 0.1]])
def test_the_point_is_the_nearest_feasible_one(weights):
    metric = np.diag(weights or np.ones(3))
    rng = np.random.default_rng(0)
    for _ in range(30):
        target, rows = 2.0 * rng.normal(size=3), rng.normal(size=(8, 3))
        floors = -rng.uniform(0.1, 2.0, 8)
        expected = minimize(
            lambda x, target=target: 0.5 * (x - target) @ metric @ (x - target),
            np.zeros(3),
            bounds=[(-1.0, 1.0)] * 3,
            constraints={"type": "ineq", "fun": lambda x, a=rows, b=floors: a @ x - b},
            tol=1e-12,
        )
        point, multipliers = qp.nearest_point(target, *BOX, rows, floors, weights and metric)
        assert point == pytest.approx(expected.x, abs=1e-5)
        assert (rows @ point - floors)[multipliers > 1e-5] == pytest.approx(0.0, abs=1e-6)
        assert multipliers.min() > -1e-6


def test_contradictory_rows_give_no_point():
    rows = np.array([[1.0, 0.0, 0.0], [-1.0, 0.0, 0.0]])
    assert qp.nearest_point(np.zeros(3), *BOX, rows, np.array([0.5, 0.5])) is None


@pytest.mark.parametrize("point", [[-2e-6, 0.0, 0.0], [1.0, np.nan, 0.0]])
def test_a_wrong_answer_is_caught(monkeypatch, point):
    wrong = np.array(point), 0.0, 1, {"lam": np.zeros(4)}
    monkeypatch.setattr(qp.daqp, "solve", lambda *problem, **settings: wrong)
    with pytest.raises(qp.SolverError, match="breaks a constraint"):
        qp.nearest_point(np.zeros(3), *BOX, np.eye(1, 3), np.zeros(1))


def projected(target, rows, floors):
    point, multipliers, size = np.zeros(len(target)), np.zeros(len(rows)), len(target)
    box = -np.ones(size), np.ones(size)
    found = project(target, *box, rows, floors, new_active_set(size), point, multipliers)
    return point if found else None, multipliers, qp.nearest_point(target, *box, rows, floors)


@pytest.mark.parametrize("spread", [1.0, 1e-2, 1e-5, 0.0])
def test_a_projection_is_the_solvers_answer_or_none(spread):
    """The rows of one pair's samples are nearly parallel."""
    rng, answered = np.random.default_rng(0), 0
    for _ in range(300):
        rows = rng.normal(size=(3, 1, 6)) + spread * rng.normal(size=(3, 4, 6))
        rows = (rows / np.linalg.norm(rows, axis=2, keepdims=True)).reshape(-1, 6)
        floors = np.repeat(rng.uniform(-1.0, 0.3, 3), 4) + 0.3 * spread * rng.normal(size=12)
        target = rng.normal(size=6)
        point, multipliers, solution = projected(target, rows, floors)
        if point is not None:
            answered += 1
            assert point == pytest.approx(solution.point, abs=1e-6)
            assert multipliers @ rows == pytest.approx(solution.multipliers @ rows, abs=1e-5)
    assert answered > 200


@pytest.mark.parametrize("floors", [[0.5, 0.5], [np.nan, -0.5], [0.5, np.nan], [2.0, -5.0]])
def test_a_projection_gives_up_on_rows_that_cannot_be_met(floors):
    rows, point = np.array([[1.0, 0.0, 0.0], [-1.0, 0.0, 0.0]]), np.zeros(3)
    assert not project(
        np.zeros(3), *BOX, rows, np.array(floors), new_active_set(3), point, np.zeros(2)
    )
