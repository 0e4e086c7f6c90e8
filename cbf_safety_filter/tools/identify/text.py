"""Print an identification as a parameter file, with the estimates in comments."""

import math
import textwrap
from collections.abc import Callable, Sequence

import yaml

from cbf_safety_filter.tools.columns import aligned
from cbf_safety_filter.tools.identify.fit import Estimate
from cbf_safety_filter.tools.identify.servo import RESERVE, Identification

_WIDTH = 98
_VAGUE = 0.25  # relative standard error beyond which only a bound on K_vel is shown


def as_yaml(result: Identification, *, order_inferred: bool) -> str:
    """Return text that loads as parameters."""
    notes = list(result.notes)
    if order_inferred:
        notes.insert(0, "The joint order was inferred from the motion. Check it.")
    notes.append(
        f"The parameters are cautious: two standard errors slower than the fit, then a further "
        f"{RESERVE - 1:.0%} of lag and one state period ({result.period * 1e3:.1f} ms) of delay."
    )
    comments = [*_table(result), ""]
    for note in notes:
        comments += textwrap.wrap(note, _WIDTH, subsequent_indent="  ")
    heading = "".join(f"# {line}".rstrip() + "\n" for line in comments)

    servo = result.servo
    values: dict[str, object] = {"delay": _rounded([servo.delay], math.ceil)[0]}
    if servo.gain:
        values["gain"] = _rounded(servo.gain, math.floor)
        values["rotor_inertia"] = _rounded(servo.rotor_inertia, round)
        values["gravity_compensated"] = servo.gravity_compensated
    else:
        values["time_constant"] = _rounded(servo.time_constant, math.ceil)
    document: dict[str, object] = {"joints": list(result.names), "servo": values}
    if result.interface == "position":
        document["command_interface"] = result.interface
    return heading + yaml.safe_dump(document, default_flow_style=None, sort_keys=False).rstrip()


def _table(result: Identification) -> list[str]:
    rows = [["joint", "delay, ms", "lag, ms", "gain", "explained", "residual"]]
    for name, fit in zip(result.names, result.fits, strict=True):
        rows.append(
            [
                " ".join(name.split()),  # a line break would end the comment
                f"{fit.delay.value * 1e3:.1f} +-{fit.delay.error * 1e3:.1f}",
                f"{fit.lag.value * 1e3:.1f} +-{fit.lag.error * 1e3:.1f}",
                f"{fit.gain.value:.3f}",
                f"{fit.explained:.1%}",
                f"{fit.residual:.4f}",
            ]
        )
    if result.torque_servo:
        rows[0] += ["K_vel", "rotor"]
        for row, joint in zip(rows[1:], result.torque_servo.joints, strict=True):
            row += [_gain(joint.compliance), joint.basis]
    return aligned(rows)


def _gain(compliance: Estimate) -> str:
    if compliance.error >= _VAGUE * compliance.value:
        return f"over {1.0 / compliance.high:.3g}"
    return f"{1.0 / compliance.value:.4g} +-{compliance.error / compliance.value**2:.2g}"


def _rounded(values: Sequence[float], direction: Callable[[float], int]) -> list[float]:
    """Keep three digits."""
    places = [2 - math.floor(math.log10(value)) if value > 0 else 0 for value in values]
    return [
        float(f"{direction(value * 10.0**shift)}e{-shift}")
        for value, shift in zip(values, places, strict=True)
    ]
