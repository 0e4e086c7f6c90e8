"""Filters, plants and nominals for the tests of effort commands."""

import math

import numpy as np

from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.parameters import load_parameters
from cbf_safety_filter.parameters.fields import flatten
from cbf_safety_filter.resources import share_path
from cbf_safety_filter.sim.contact import ContactJudge
from cbf_safety_filter.sim.loop import simulate
from cbf_safety_filter.sim.plants import EffortPlant

UPRIGHT = (0.0, math.pi)
CART_POLE_URDF = share_path("urdf/cart_pole.urdf")


def cart_pole(**changes):
    """The shipped cart-pole's filter. Dotted parameter names go in through `**{...}`."""
    shipped = flatten(load_parameters(share_path("config/cart_pole.yaml")))
    return SafetyFilter.from_urdf(CART_POLE_URDF, {**shipped, **changes})


def effort_arm(arm, **changes):
    """A filter for the arm under effort control, with up to 20 ms of delay."""
    parameters = {
        "joints": arm.joints,
        "command_interface": "effort",
        "servo.delay": 0.02,
        "servo.rotor_inertia": 0.1,
    }
    return SafetyFilter.from_urdf(arm.urdf, {**parameters, **changes}, arm.package_dirs)


def drive(safety, nominal, duration, position, velocity=None, delay=None, robot=None, **options):
    """Simulate afresh, with the declared delay and the filter's own robot unless told."""
    safety.reset()
    delay = safety.parameters.servo.delay if delay is None else delay
    plant = EffortPlant(robot or safety.robot, position, velocity, delay)
    run = simulate(safety, plant, nominal, duration, **options)
    if options.get("filtered", True):
        assert np.all(np.abs(run.trace.command) <= safety.robot.effort_limit)
        assert not {"internal_error", "solver_failed"} & set(run.trace.status)
    return run


def twins(*arguments, **options):
    """A filtered run, and the same without the filter."""
    return drive(*arguments, **options), drive(*arguments, **options, filtered=False)


def scaled(robot, factor):
    """Multiply every link's mass and inertia."""
    for index, inertia in enumerate(robot.model.inertias):
        robot.model.inertias[index] = type(inertia)(
            factor * inertia.mass, inertia.lever, factor * inertia.inertia
        )
    return robot


def random_efforts(seed, limit, hold=0.5):
    """A nominal that draws new efforts within `limit` every `hold` seconds."""
    draws = np.random.default_rng(seed).uniform(-1, 1, (1000, np.size(limit))) * limit
    return lambda position, velocity, t: draws[int(t / hold + 1e-9)]


def tool_force(robot, link, force, damping=2.0):
    """A nominal that carries the arm's weight and pushes the link with `force(point, t)`."""

    def nominal(position, velocity, t):
        push = force(robot.frame_position(position, link), t) @ robot.frame_jacobian(position, link)
        return robot.gravity(position) + push - damping * robot.inertia(position) @ velocity

    return nominal


def lean(run):
    """The pole's angle from upright along a run, degrees."""
    return np.degrees(run.path[:, 1] - math.pi)


def clutter(arm, seed):
    """A floor, two balls and two thin walls, all a little way from the arm in its home pose."""
    random, robot = np.random.default_rng(seed), arm.robot()
    obstacles = {"floor": {"type": "plane", "position": [0, 0, -0.05], "normal": [0, 0, 1]}}
    judge, tip = ContactJudge(robot, {}), robot.frame_position(arm.home, arm.tip)
    while len(obstacles) < 5:
        shape = {"type": "sphere", "radius": random.uniform(0.03, 0.15)}
        if len(obstacles) > 2:
            shape = {"type": "box", "size": [0.4, 0.4, 0.005], "rpy": random.uniform(-3, 3, 3)}
        shape["position"] = tip + random.uniform(-0.5, 0.5, 3)
        judge.set_obstacles(load_parameters({"obstacles": {"new": shape}}).obstacles)
        if judge.clearance(arm.home) > 0.08:
            obstacles[f"obstacle_{len(obstacles)}"] = shape
    return obstacles
