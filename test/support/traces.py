"""The stored sample trace, and what a written report holds."""

import dataclasses
import json
import re
from pathlib import Path

from cbf_safety_filter.sim.trace import Trace

SAMPLE = Path(__file__).parents[1] / "sim/data/trace_format_1.npz"
"""The demo arm passing the ball, with a crate from 0.5 to 2 s and a bad nominal from 2.8 s.

It stands for the files that users keep: never write it again.
"""

MARKUP = "</script><!--<img src=x onerror=ran=1><a href='//localhost'>&lt;%{x}$a$</a>"


def sample(**changes):
    return dataclasses.replace(Trace.load(SAMPLE), **changes)


def sample_named(name):
    """The sample, with `name` in that of the robot, a joint, a link, an obstacle and a status."""
    trace = sample()
    in_xml = name.replace("&", "&amp;").replace("<", "&lt;")
    urdf = trace.urdf.replace('name="arm"', f'name="{in_xml}"')
    names = [f"joint {name}", *trace.joint_names[1:]]
    return sample(
        urdf=urdf.replace("joint_1", f"joint {in_xml}").replace("link_6", f"link {in_xml}"),
        joint_names=names,
        command_names=names,
        parameters={key.replace("ball", name): value for key, value in trace.parameters.items()},
        status=[word.replace("invalid_nominal", name) for word in trace.status],
        limiting=[text and f"link {name} / {name}" for text in trace.limiting],
    )


def read_report(path):
    """Return the data that the page's script is given."""
    text = path.read_text(encoding="utf-8")
    return json.loads(re.search(r'type="application/json">(.*?)</script>', text)[1])


def curves(report, name):
    """Return the times and values of the plotted curves of this name."""
    return [(each["x"], each["y"]) for each in report["plots"]["data"] if each["name"] == name]


def headlines(report):
    return {card["label"]: card["value"] for card in report["headlines"]}
