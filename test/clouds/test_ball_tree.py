"""Thinning and the search, against brute force."""

import math

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from support.clouds import sheet

from cbf_safety_filter.barriers.body import LINK
from cbf_safety_filter.clouds.cells import coordinates, thin
from cbf_safety_filter.clouds.tree import build_tree
from cbf_safety_filter.clouds.witnesses import (
    MOST_WITNESSES,
    WITNESS,
    Look,
    find_witnesses,
    new_stack,
)
from cbf_safety_filter.geometry.placements import placement
from cbf_safety_filter.model.elements import Collision
from cbf_safety_filter.model.link_hulls import content_key, hulls_of

UPRIGHT = np.eye(3)


def tree_of(points, resolution=0.01):
    return build_tree(thin(coordinates(points), np.eye(4), math.inf, resolution))


def random_cloud(rng):
    dust = rng.uniform(-0.5, 0.5, (rng.integers(1, 3000), 3))
    u, v, _ = Rotation.random(random_state=rng).as_matrix()
    wall = sheet(rng.normal(0, 0.2, 3), 0.3 * u, 0.2 * v)
    line = np.outer(np.linspace(-0.4, 0.4, 500), u)
    return [dust, wall, wall + rng.normal(0, 0.003, wall.shape), line, dust[:1]][rng.integers(5)]


class Link:
    """A box, and the search for its witnesses."""

    def __init__(self, size):
        box = [Collision("link", "box", np.eye(4), size=np.array(size))]
        self.half, self._hulls = np.array(size) / 2, hulls_of(box, content_key(box))
        radius = np.linalg.norm(self.half[1:])
        self._link = np.array([([-size[0] / 2, 0, 0], [size[0], 0, 0], radius, 0, 0, 0)], LINK)[0]

    def witnesses(self, tree, origin, look, rotation=UPRIGHT):
        found, frame = (
            np.zeros(MOST_WITNESSES + 1, WITNESS),
            placement(rotation, tuple(map(float, origin))),
        )
        count, _, self.bound = find_witnesses(
            tree, self._hulls, self._link, frame, look, new_stack(), found
        )
        return found[:count]

    def distances(self, balls, origin, rotation):
        outside = np.maximum(np.abs((balls["centre"] - origin) @ rotation) - self.half, 0.0)
        return np.linalg.norm(outside, axis=1) - balls["radius"]


@pytest.mark.parametrize("resolution", [0.002, 0.01, 0.05])
def test_every_point_lies_in_a_ball_that_is_no_larger_than_its_cube(resolution):
    rng = np.random.default_rng(0)
    for _ in range(10):
        points = random_cloud(rng)
        balls = tree_of(points, resolution).balls
        gaps, near = cKDTree(balls["centre"]).query(points, k=range(1, min(len(balls), 27) + 1))
        assert (gaps <= balls["radius"][near]).any(axis=1).all()
        assert balls["radius"].max() <= resolution * math.sqrt(3) / 2 + 1e-5


def test_no_ball_is_much_nearer_than_the_nearest_witness():
    rng, link, checked = np.random.default_rng(1), Link([0.2, 0.05, 0.03]), 0
    for _ in range(25):
        tree = tree_of(random_cloud(rng))
        for _ in range(20):
            origin, rotation = rng.normal(0, 0.2, 3), Rotation.random(random_state=rng).as_matrix()
            least = link.distances(tree.balls, origin, rotation).min()
            if least > 0.0:
                checked += 1
                for report, share in ((math.inf, 0.112), (-math.inf, 0.34)):
                    found = link.witnesses(tree, origin, Look(0.02, 2.0, report), rotation)
                    assert link.bound <= least + 1e-6
                    error = found["distance"].min() - least
                    assert -1e-4 < error < 5e-4 + share * max(least - 0.02, 0.0)
                look = Look(0.02, least - 1e-4, -math.inf)
                assert len(link.witnesses(tree, origin, look, rotation)) == 0
    assert checked > 300


def test_each_wall_of_a_corner_has_a_witness():
    x, y, z = 0.3 * np.eye(3)
    tree = tree_of(np.vstack([sheet(y + z, y, z), sheet(x + z, x, z), sheet(x + y, x, y)]))
    found = Link([0.04] * 3).witnesses(tree, [0.05, 0.07, 0.09], Look(0.02, 0.15, -math.inf))
    assert (found["normal"].max(axis=0) > 0.9).all() and len(found) < 16


def test_a_link_that_lies_along_a_table_is_held_near_both_ends():
    table = tree_of(sheet(np.zeros(3), [0.5, 0, 0], [0, 0.5, 0]))
    found = Link([0.4, 0.02, 0.02]).witnesses(table, [0, 0, 0.035], Look(0.02, 0.1, -math.inf))
    assert found["centre"][:, 0].min() < -0.14 and found["centre"][:, 0].max() > 0.14
