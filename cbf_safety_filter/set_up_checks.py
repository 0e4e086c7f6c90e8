"""The cheap checks of a set-up, which come before shapes are cut and code is compiled.

The parts that use these settings check them again, but only after that slow work.
"""

from collections.abc import Iterator

from cbf_safety_filter.actuation.braking import load_warnings
from cbf_safety_filter.barriers.band import bands_from
from cbf_safety_filter.errors import ModelError, ParameterError
from cbf_safety_filter.model.meshes import mesh_bytes
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.model.srdf import disabled_pairs
from cbf_safety_filter.model.tool import tool_of
from cbf_safety_filter.parameters import Obstacle, Parameters
from cbf_safety_filter.parameters.schema import CAUTIOUS_TIME_CONSTANT


def check_set_up(robot: Robot, parameters: Parameters) -> None:
    """Raise a SafetyFilterError that names what is wrong, if anything is."""
    packages = robot.description.packages
    if parameters.mode != "kinematic" and robot.inertia_bound_in_use is None:
        robot.require_inertia()
    tool_of(robot, parameters)
    bands_from(robot, parameters)
    if parameters.srdf and parameters.self_collision:
        disabled_pairs(parameters.srdf, packages)
    for group in ("obstacles", "attachments", "point_clouds"):
        for name, settings in getattr(parameters, group).items():
            robot.unknown_links(f"{group}.{name}.allowed_links", settings.allowed_links)
    for name, obstacle in parameters.obstacles.items():
        check_contact_energy(name, obstacle, parameters.mode)
        try:
            if obstacle.file:
                mesh_bytes(packages.resolve(obstacle.file))
        except ModelError as cause:
            raise ParameterError(f"'obstacles.{name}.file' is unusable. {cause}") from cause


def check_contact_energy(name: str, obstacle: Obstacle, mode: str) -> None:
    """Refuse a limit on the energy of contact in a mode that keeps none."""
    if obstacle.contact_energy and mode in ("kinematic", "energy_continuous"):
        raise ParameterError(
            f"'obstacles.{name}.contact_energy' needs 'mode: energy' or 'total_energy', "
            f"not '{mode}'."
        )


def set_up_warnings(robot: Robot, parameters: Parameters) -> Iterator[str]:
    """Yield what is allowed, but that the user should know."""
    yield from load_warnings(robot)
    for group in ("obstacles", "attachments"):
        for name, shape in getattr(parameters, group).items():
            key = f"{group}.{name}.allowed_links"
            if unknown := robot.unknown_links(key, shape.allowed_links):
                yield (
                    f"'{key}' names {', '.join(unknown)}, which the URDF lacks. That has an effect "
                    "only while a part of that name is attached."
                )
    servo = parameters.servo
    if parameters.command_interface != "effort" and not (servo.gain or servo.time_constant):
        yield (
            "Neither 'servo.gain' nor 'servo.time_constant' is set, so a lag of "
            f"{CAUTIOUS_TIME_CONSTANT} s is assumed. `cbf-safety-filter identify` measures yours."
        )
    if parameters.command_interface == "effort" and parameters.limits.jerk:
        yield "'limits.jerk' is not used with 'command_interface: effort'."
    if parameters.mode == "energy_continuous":
        yield (
            "Mode 'energy_continuous' is Theorem 3 as printed. It is not safe at real control "
            "rates and obeys no joint limit: use it in simulation only."
        )
