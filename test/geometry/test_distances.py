"""The distance kernels, against coal and against dense sampling."""

import coal
import numpy as np
import pytest
from support.urdfs import load, one_link

from cbf_safety_filter.barriers.obstacle_set import ObstacleSet
from cbf_safety_filter.geometry import solids
from cbf_safety_filter.geometry.matrices import invert, solve
from cbf_safety_filter.parameters import Obstacle

ORIGIN = (0.0, 0.0, 0.0)
SHAPES = {
    "sphere": ({"radius": 0.2}, coal.Sphere(0.2)),
    "box": ({"size": (0.4, 0.002, 0.3)}, coal.Box(0.4, 0.002, 0.3)),
    "cylinder": ({"radius": 0.1, "length": 0.5}, coal.Cylinder(0.1, 0.5)),
    "capsule": ({"radius": 0.1, "length": 0.5}, coal.Capsule(0.1, 0.5)),
}
FRACTIONS = np.linspace(0.0, 1.0, 201)

each_kind = pytest.mark.parametrize("kind", SHAPES)


def solid_of(kind):
    obstacles = ObstacleSet(load(one_link()), [])
    obstacles.put("it", Obstacle(kind, ORIGIN, **SHAPES[kind][0]))
    return obstacles.solids[0]


def distance(solid, point):
    return solids.signed_distance(solid, tuple(point))[0]


@each_kind
def test_a_point_is_as_far_as_coal_says(kind):
    solid, probe = solid_of(kind), coal.Sphere(1e-3)
    for point in np.random.default_rng(0).uniform(-0.5, 0.5, (200, 3)):
        expected = 1e-3 + coal.distance(
            SHAPES[kind][1],
            coal.Transform3s(),
            probe,
            coal.Transform3s(np.eye(3), point),
            coal.DistanceRequest(),
            coal.DistanceResult(),
        )
        # Inside a cylinder, coal does not always find the nearest face.
        assert max(distance(solid, point), 0.0) == pytest.approx(max(expected, 0.0), abs=1e-5)


@each_kind
def test_the_normal_is_the_gradient_inside_and_out(kind):
    solid, steps = solid_of(kind), 1e-7 * np.eye(3)
    for point in np.random.default_rng(1).uniform(-0.3, 0.3, (200, 3)):
        slopes = [distance(solid, point + step) - distance(solid, point - step) for step in steps]
        normal = solids.signed_distance(solid, tuple(point))[1]
        assert normal == pytest.approx(np.array(slopes) / 2e-7, abs=1e-5)


@pytest.mark.parametrize("case", ["skew", "parallel", "point"])
def test_two_segments_are_nearest_where_sampling_says(case):
    for start, span, other, other_span in np.random.default_rng(3).uniform(-1, 1, (100, 4, 3)):
        other_span = {"skew": other_span, "parallel": -0.7 * span, "point": 0.0 * span}[case]
        second = tuple(other), tuple(other_span)
        fraction = solids.nearest_fraction_to_segment(tuple(start), tuple(span), *second)
        gap = np.linalg.norm(solids.gap_to_segment(tuple(start + fraction * span), *second))
        points, others = start + np.outer(FRACTIONS, span), other + np.outer(FRACTIONS, other_span)
        sampled = np.linalg.norm(points[:, None] - others, axis=2).min()
        assert sampled - 0.01 < gap <= sampled + 1e-12


def test_a_matrix_is_inverted_in_place():
    root = np.random.default_rng(4).normal(size=(7, 7))
    matrix = root @ root.T + 0.01 * np.eye(7)
    inverse = matrix.copy()
    invert(inverse)
    assert inverse @ matrix == pytest.approx(np.eye(7), abs=1e-9)


def test_a_system_is_solved_in_place_unless_it_is_not_positive_definite():
    root, sides = np.random.default_rng(4).normal(size=(2, 7, 7))
    matrix = root @ root.T + 0.01 * np.eye(7)
    system, indefinite = np.hstack((matrix, sides[:, :3])), np.hstack((-matrix, sides))
    solve(system)
    solve(indefinite)
    assert matrix @ system[:, 7:] == pytest.approx(sides[:, :3], abs=1e-9)
    assert np.isnan(indefinite[:, 7:]).all()
