"""Which joints are the state, how the rest follow, and their limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError, ParameterError, suggest
from cbf_safety_filter.model.description import Description
from cbf_safety_filter.model.elements import Joint, Mimic
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.fields import per_joint


@dataclass(frozen=True, eq=False)
class JointLimits:
    """The limits of the state's joints (`effort`: of the commanded ones); infinite if none."""

    lower: Array
    upper: Array
    velocity: Array
    acceleration: Array
    effort: Array


def select_joints(description: Description, parameters: Parameters) -> tuple[list[str], list[str]]:
    """Return the names of the commanded joints and of the passive ones."""
    free = [
        joint.name
        for joint in description.joints_from_root()
        if joint.type != "fixed" and not joint.mimic
    ]
    passive = list(parameters.passive_joints)
    commanded = list(parameters.joints) or [name for name in free if name not in passive]
    for key, names in (("joints", commanded), ("passive_joints", passive)):
        for name in names:
            joint = description.joints.get(name)
            if joint is None:
                raise ParameterError(
                    f"'{key}' names '{name}', which the URDF lacks. {suggest(name, free)}"
                )
            if name not in free:
                reason = f"mimics '{joint.mimic.joint}'" if joint.mimic else "is fixed"
                raise ParameterError(f"'{key}' names '{name}', which {reason}. Leave it out.")
    if both := [name for name in commanded if name in passive]:
        raise ParameterError(f"'{both[0]}' is in both 'joints' and 'passive_joints'.")
    if not commanded:
        raise ModelError("The URDF has no joint that can be commanded.")
    return commanded, passive


def find_leader(description: Description, joint: Joint) -> Mimic:
    """Follow a chain of mimics to its free joint. A free joint is its own leader."""
    multiplier, offset, seen = 1.0, 0.0, {joint.name}
    while mimic := joint.mimic:
        if mimic.joint not in description.joints:
            raise ModelError(
                f"Joint '{joint.name}' mimics the unknown joint '{mimic.joint}'. "
                + suggest(mimic.joint, description.joints)
            )
        if mimic.joint in seen:
            raise ModelError(f"The joints {', '.join(sorted(seen))} mimic each other in a loop.")
        multiplier, offset = multiplier * mimic.multiplier, offset + multiplier * mimic.offset
        joint = description.joints[mimic.joint]
        seen.add(joint.name)
    return Mimic(joint.name, multiplier, offset)


def find_limits(
    description: Description, parameters: Parameters, names: Sequence[str], commanded: int
) -> JointLimits:
    """Return the URDF's limits for the joints `names`, overridden by the `limits` parameters."""
    lower, upper, velocity = np.array([_with_mimics(description, name) for name in names]).T.copy()
    effort = np.array([description.joints[name].effort for name in names[:commanded]])

    def chosen(key: str, default: Array) -> Array:
        given = getattr(parameters.limits, key)
        return per_joint(f"limits.{key}", given, names[: len(default)]) if given else default

    limits = JointLimits(
        lower=chosen("lower", lower),
        upper=chosen("upper", upper),
        velocity=chosen("velocity", velocity),
        acceleration=chosen("acceleration", np.full(len(names), np.inf)),
        effort=chosen("effort", effort),
    )
    for name, low, high in zip(names, limits.lower, limits.upper, strict=True):
        if low >= high:
            error = (
                ParameterError if parameters.limits.lower or parameters.limits.upper else ModelError
            )
            raise error(
                f"Joint '{name}' has no room to move: its limits are {low:g} to {high:g}. Correct "
                "the URDF, set 'limits.lower' and 'limits.upper', or leave it out of 'joints'."
            )
    return limits


def _with_mimics(description: Description, name: str) -> tuple[float, float, float]:
    """Return the lower, upper and speed limit that also keep the joint's mimics within theirs."""
    own = description.joints[name]
    lower, upper, velocity = own.lower, own.upper, own.velocity
    for joint in description.joints.values():
        if not joint.mimic:
            continue
        leader = find_leader(description, joint)
        if leader.joint != name or leader.multiplier == 0:
            continue
        velocity = min(velocity, joint.velocity / abs(leader.multiplier))
        low, high = sorted(
            (end - leader.offset) / leader.multiplier for end in (joint.lower, joint.upper)
        )
        # Many grippers give a mirrored finger its leader's range; taken literally, it cannot move.
        if max(lower, low) < min(upper, high):
            lower, upper = max(lower, low), min(upper, high)
    return lower, upper, velocity
