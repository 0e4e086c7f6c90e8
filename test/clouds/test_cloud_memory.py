"""What is removed from a cloud, what is remembered, and what is forgotten."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from cbf_safety_filter.clouds import cells
from cbf_safety_filter.clouds.memory import CloudMemory
from cbf_safety_filter.clouds.view import PLACED_LINK, View
from cbf_safety_filter.errors import ParameterError
from cbf_safety_filter.geometry.solids import SOLID
from cbf_safety_filter.model.elements import Collision
from cbf_safety_filter.model.link_hulls import content_key, hulls_of
from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.parameters.clouds import PointCloud
from cbf_safety_filter.sim.camera import DepthCamera, looking_at, obstacle_surface

CAMERA = DepthCamera(240, 180)
ABOVE = looking_at([0.0, 0.0, 1.2], [0.0, 0.0, 0.0])
TABLE = Obstacle(type="box", position=(0.0, 0.0, -0.05), size=(1.0, 1.0, 0.1))
BOX = Obstacle(type="box", position=(0.0, 0.0, 0.05), size=(0.1, 0.1, 0.1))
LID = np.array([(x, y, 0.1) for x in (-0.05, 0.0, 0.05) for y in (-0.05, 0.0, 0.05)])
CAPSULE = [Collision("arm", "capsule", np.eye(4), radius=0.08, length=0.1)]
HULLS = hulls_of(CAPSULE, content_key(CAPSULE))


class Watcher:
    """A camera over a table, and an arm that is one upright capsule."""

    def __init__(self, told_where=True, **settings):
        self.memory, self.told_where = CloudMemory(PointCloud(**settings)), told_where

    def look(self, obstacles, arm_at=None, pose=ABOVE, times=1, arm_gives_depth=True):
        arm, scene = np.zeros(0, PLACED_LINK), obstacle_surface(obstacles)
        depths = CAMERA.depths(pose, scene)
        if arm_at is not None:
            arm = np.array(
                [(np.add(arm_at, (0, 0, -0.05)), (0, 0, 0.1), 0.08, np.eye(3), arm_at, 0)],
                PLACED_LINK,
            )
            shape = Obstacle(type="capsule", position=arm_at, radius=0.08, length=0.1)
            own = CAMERA.depths(pose, obstacle_surface([shape]))
            depths = np.where(own < depths, own if arm_gives_depth else np.inf, depths)
        viewpoint = pose[:3, 3].copy() if self.told_where else None
        for _ in range(times):
            points = cells.coordinates(CAMERA.points(depths))
            view = View(pose, viewpoint, arm, HULLS, np.zeros(0, SOLID), 2.0)
            self.balls = self.memory.take(points, view).balls

    def knows(self, points):
        return len(self.balls) > 0 and cKDTree(self.balls["centre"]).query(points)[0].max() < 0.012


@pytest.mark.parametrize("told_where", [True, False])
def test_the_arm_is_removed_and_what_it_hides_is_remembered(told_where):
    watcher, newcomer = Watcher(told_where), Watcher(told_where)
    for x in np.linspace(0.3, 0.0, 30):
        watcher.look([TABLE, BOX], (x, 0.0, 0.6))
    watcher.look([TABLE, BOX], (0.0, 0.0, 0.6), times=10)
    newcomer.look([TABLE, BOX], (0.0, 0.0, 0.6))
    assert watcher.knows(LID) and not newcomer.knows(LID)
    assert watcher.balls["centre"][:, 2].max() < 0.11


@pytest.mark.parametrize("told_where", [True, False])
def test_an_obstacle_stays_when_the_arm_comes_within_its_padding(told_where):
    watcher = Watcher(told_where, padding=0.05)
    watcher.look([TABLE, BOX])
    watcher.look([TABLE, BOX], (0.14, 0.0, 0.14), times=10)
    assert watcher.knows(LID)


def test_an_arm_that_gives_no_depth_hides_things_too():
    watcher = Watcher()
    watcher.look([TABLE, BOX])
    watcher.look([TABLE, BOX], (0.0, 0.0, 0.6), times=10, arm_gives_depth=False)
    assert watcher.knows(LID)


def test_what_another_object_hides_is_remembered():
    watcher = Watcher()
    watcher.look([TABLE, BOX])
    watcher.look([TABLE, BOX, Obstacle(type="sphere", position=(0, 0, 0.6), radius=0.1)], times=10)
    assert watcher.knows(LID)


@pytest.mark.parametrize("background", [[TABLE], []], ids=["seen through", "no depth"])
def test_what_has_gone_is_forgotten_after_three_clouds(background):
    watcher = Watcher()
    watcher.look([*background, BOX])
    watcher.look(background, times=2)
    assert watcher.knows(LID)
    watcher.look(background)
    assert not (watcher.balls["centre"][:, 2] > 0.02).any()


def test_a_blinded_camera_can_be_told_to_keep_its_scene():
    watcher = Watcher(blank_is_empty=False)
    watcher.look([TABLE, BOX])
    watcher.look([], times=10)
    assert watcher.knows(LID)


def test_a_camera_that_turns_away_remembers_what_it_saw():
    watcher = Watcher()
    watcher.look([TABLE, BOX])
    watcher.look([TABLE, BOX], pose=looking_at([0.0, 0.0, 1.2], [1.0, 0.0, 1.0]), times=10)
    assert watcher.knows(LID)


def test_without_a_viewpoint_or_the_arm_a_cloud_replaces_the_last():
    watcher = Watcher(told_where=False)
    watcher.look([TABLE, BOX])
    watcher.look([TABLE])
    assert not (watcher.balls["centre"][:, 2] > 0.02).any()


def test_a_full_memory_gets_coarser_and_loses_nothing(monkeypatch):
    watcher = Watcher(blank_is_empty=False)
    watcher.look([TABLE])
    before = watcher.balls["centre"]
    monkeypatch.setattr(cells, "MAX_CELLS", len(before) + 10)
    watcher.look([BOX])
    assert watcher.knows(LID) and len(watcher.balls) < len(before)
    gaps, near = cKDTree(watcher.balls["centre"]).query(before, k=8)
    assert (gaps <= watcher.balls["radius"][near]).any(axis=1).all()


def test_too_many_cells_are_refused_and_the_scene_is_kept():
    watcher = Watcher(resolution=0.004)
    watcher.look([TABLE, BOX])
    view = View(np.eye(4), None, np.zeros(0, PLACED_LINK), HULLS, np.zeros(0, SOLID), 2.0)
    dust = np.random.default_rng(0).random((3, cells.MAX_CELLS + 50_000), np.float32)
    with pytest.raises(ParameterError, match="more than 500,000 cells"):
        watcher.memory.take(dust, view)
    assert np.array_equal(watcher.memory.take(None, view).balls, watcher.balls)
