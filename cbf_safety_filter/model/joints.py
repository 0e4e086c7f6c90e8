"""Which joints are the state, how the rest follow, and their limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError, ParameterError, suggest
from cbf_safety_filter.model.description import Description
from cbf_safety_filter.model.elements import Joint, Mimic
from cbf_safety_filter.model.limits_file import Limits, read_limits
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.parameters.fields import per_joint
from cbf_safety_filter.parameters.schema import DEFAULT_ACCELERATION


@dataclass(frozen=True, eq=False)
class JointLimits:
    """The limits of the state's joints (`effort`: of the commanded ones); infinite if none."""

    lower: Array
    upper: Array
    velocity: Array
    acceleration: Array
    jerk: Array
    effort: Array
    warnings: list[str]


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
    """Return the limits of the joints `names`.

    They are the URDF's, narrowed by its soft limits and by `limits.file`, and then overridden by
    the other `limits` parameters.
    """
    file = parameters.limits.file
    listed, warnings = read_limits(file, description) if file else ({}, [])
    stated = {
        name: _with_soft_limits(joint, warnings).narrowed(listed.get(name, Limits()))
        for name, joint in description.joints.items()
    }
    found = [_with_mimics(description, stated, name) for name in names]

    def chosen(key: str, joints: Sequence[str] = names, otherwise: float = np.inf) -> Array:
        if not (given := getattr(parameters.limits, key)):
            values = np.array([getattr(limits, key) for limits in found[: len(joints)]])
            return np.where(values == np.inf, otherwise, values)
        values, sign = per_joint(f"limits.{key}", given, joints), -1 if key == "lower" else 1
        if wider := [
            name
            for name, value in zip(joints, values, strict=True)
            if sign * value > sign * getattr(listed.get(name, Limits()), key)
        ]:
            warnings.append(
                f"'limits.{key}' overrides the narrower limit that 'limits.file' gives for "
                f"{', '.join(wider)}."
            )
        return values

    limits = JointLimits(
        lower=chosen("lower"),
        upper=chosen("upper"),
        velocity=chosen("velocity"),
        acceleration=chosen("acceleration", otherwise=DEFAULT_ACCELERATION),
        jerk=chosen("jerk"),
        effort=chosen("effort", names[:commanded]),
        warnings=warnings,
    )
    for name, low, high in zip(names, limits.lower, limits.upper, strict=True):
        if low >= high:
            is_given = parameters.limits.lower or parameters.limits.upper or name in listed
            error = ParameterError if is_given else ModelError
            raise error(
                f"Joint '{name}' has no room to move: its limits are {low:g} to {high:g}. Correct "
                "the URDF, set 'limits.lower' and 'limits.upper', or leave it out of 'joints'."
            )
    return limits


def _with_soft_limits(joint: Joint, warnings: list[str]) -> Limits:
    hard = Limits(joint.lower, joint.upper, joint.velocity, effort=joint.effort)
    soft = hard.narrowed(Limits(*joint.soft_limits))
    if soft.lower >= soft.upper and hard.lower < hard.upper:
        warnings.append(f"The soft limits of '{joint.name}' leave it no room, and are not used.")
        return hard
    return soft


def _with_mimics(description: Description, stated: Mapping[str, Limits], name: str) -> Limits:
    """Return the limits of a joint that also keep its mimics' motion within theirs."""
    limits = stated[name]
    for joint in description.joints.values():
        if not joint.mimic:
            continue
        leader, own = find_leader(description, joint), stated[joint.name]
        if leader.joint != name or leader.multiplier == 0:
            continue
        rates = (
            rate / abs(leader.multiplier) for rate in (own.velocity, own.acceleration, own.jerk)
        )
        limits = limits.narrowed(Limits(-np.inf, np.inf, *rates))
        ends = sorted((end - leader.offset) / leader.multiplier for end in (own.lower, own.upper))
        both = limits.narrowed(Limits(*ends))
        # Many grippers give a mirrored finger its leader's range; taken literally, it cannot move.
        if both.lower < both.upper:
            limits = both
    return limits
