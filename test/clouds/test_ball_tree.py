"""Thinning and the search, against brute force."""

import math

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from support.clouds import sheet

from cbf_safety_filter.clouds.cells import coordinates, thin
from cbf_safety_filter.clouds.tree import build_tree, find_witnesses, new_workspace


def tree_of(points, resolution=0.01):
    return build_tree(thin(coordinates(points), np.eye(4), math.inf, resolution))


def random_cloud(rng):
    dust = rng.uniform(-0.5, 0.5, (rng.integers(1, 3000), 3))
    u, v, _ = Rotation.random(random_state=rng).as_matrix()
    wall = sheet(rng.normal(0, 0.2, 3), 0.3 * u, 0.2 * v)
    line = np.outer(np.linspace(-0.4, 0.4, 500), u)
    return [dust, wall, wall + rng.normal(0, 0.003, wall.shape), line, dust[:1]][rng.integers(5)]


def distances(start, span, centres):
    fractions = np.clip((centres - start) @ span / max(span @ span, 1e-30), 0.0, 1.0)
    return np.linalg.norm(start + np.outer(fractions, span) - centres, axis=1)


def search(tree, start, span, keep, limit):
    work = new_workspace()
    count = find_witnesses(tree, tuple(start), tuple(span), keep, limit, limit, work)
    return work.witnesses[:count]


@pytest.mark.parametrize("resolution", [0.002, 0.01, 0.05])
def test_every_point_lies_in_a_ball_that_is_no_larger_than_its_cube(resolution):
    rng = np.random.default_rng(0)
    for _ in range(10):
        points = random_cloud(rng)
        balls = tree_of(points, resolution).balls
        gaps, near = cKDTree(balls["centre"]).query(points, k=range(1, min(len(balls), 27) + 1))
        assert (gaps <= balls["radius"][near]).any(axis=1).all()
        assert balls["radius"].max() <= resolution * math.sqrt(3) / 2 + 1e-5


def test_the_first_witness_is_the_nearest_ball():
    rng = np.random.default_rng(1)
    for _ in range(25):
        tree = tree_of(random_cloud(rng))
        for _ in range(20):
            start, span = rng.normal(0, 0.3, 3), rng.normal(0, 0.1, 3) * (rng.random() < 0.8)
            least = (distances(start, span, tree.balls["centre"]) - tree.balls["radius"]).min()
            assert search(tree, start, span, 0.05, math.inf)["distance"][0] == pytest.approx(least)
            assert len(search(tree, start, span, 0.05, least - 1e-6)) == 0


def test_each_wall_of_a_corner_has_a_witness():
    x, y, z = 0.3 * np.eye(3)
    walls = [sheet(y + z, y, z), sheet(x + z, x, z), sheet(x + y, x, y)]
    start, span = np.array([0.07, 0.08, 0.1]), np.zeros(3)
    normals = search(tree_of(np.vstack(walls)), start, span, 0.07, 0.2)["normal"]
    assert (normals.max(axis=0) > 0.99).all() and len(normals) <= 6


def test_a_link_that_lies_along_a_table_is_held_near_both_ends():
    table = tree_of(sheet(np.zeros(3), [0.5, 0, 0], [0, 0.5, 0]))
    fractions = search(table, [-0.2, 0, 0.06], [0.4, 0, 0], 0.05, 0.15)["fraction"]
    assert fractions.min() < 0.2 and fractions.max() > 0.8
