"""The simulated camera, against geometry worked out by hand."""

import numpy as np
import pytest

from cbf_safety_filter.parameters import Obstacle
from cbf_safety_filter.sim.camera import DepthCamera, looking_at, obstacle_surface

FLOOR = Obstacle(type="plane", position=(0.0, 0.0, 0.0), normal=(0.0, 0.0, 1.0))


def test_points_lie_on_the_surfaces_that_face_the_camera():
    centre, eye = np.array([0.2, 0.1, 0.3]), np.array([1.0, -0.5, 0.8])
    ball = Obstacle(type="sphere", position=tuple(centre), radius=0.15)
    camera, pose = DepthCamera(160, 120), looking_at(eye, centre)
    cloud = camera.points(camera.depths(pose, obstacle_surface([ball, FLOOR])))
    points = cloud[np.isfinite(cloud).all(axis=2)] @ pose[:3, :3].T + eye
    on_ball = points[np.abs(points[:, 2]) > 1e-5]
    assert np.linalg.norm(on_ball - centre, axis=1) == pytest.approx(0.15, abs=0.002)
    assert ((on_ball - centre) @ (eye - centre) > 0.0).all()
    apparent = 80 / np.tan(camera.field_of_view / 2) * 0.15 / np.linalg.norm(eye - centre)
    assert len(on_ball) == pytest.approx(np.pi * apparent**2, rel=0.03)


def test_noise_grows_with_the_square_of_depth():
    camera = DepthCamera(160, 120, noise=0.002, dropout=0.1)
    depths = camera.depths(looking_at([0, 0, 2], [0, 0, 0]), obstacle_surface([FLOOR]))
    z = camera.points(depths, np.random.default_rng(0))[..., 2]
    assert np.nanstd(z) == pytest.approx(0.008, rel=0.05)
    assert np.isnan(z).mean() == pytest.approx(0.1, abs=0.01)
