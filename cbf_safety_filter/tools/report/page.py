"""Put a run, Plotly and the page's own script and style into one HTML file.

Names reach the page only inside a JSON block, and its script sets them as text. The content
security policy is a second line: it admits no script but ours, and no request.
"""

import base64
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from cbf_safety_filter.arrays import IndexArray
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.report.episodes import KINDS, Episode, find_episodes
from cbf_safety_filter.tools.report.plots import time_plots
from cbf_safety_filter.tools.report.replay import replay_data
from cbf_safety_filter.tools.report.settings import read_settings
from cbf_safety_filter.tools.report.summary import headlines, interventions, least_step

_MOST_FRAMES = 4000


def write_report(
    trace: Trace, path: str | os.PathLike[str], title: str = "", notes: Sequence[str] = ()
) -> list[str]:
    """Write the page, and return its notes: those given, and any on what it could not draw."""
    data = page_data(trace, title, notes)
    plotly, script = get_plotlyjs(), _asset("replay.js") + _asset("page.js")
    text = Template(_asset("page.html")).substitute(
        hashes=" ".join(map(_hash, (plotly, script))),
        style=_asset("page.css"),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        plotly=plotly,
        script=script,
    )
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")
    return list(data["notes"])


def page_data(trace: Trace, title: str = "", notes: Sequence[str] = ()) -> dict[str, Any]:
    """Return all that the page shows. Its times are seconds from the trace's first step."""
    settings, episodes = read_settings(trace), find_episodes(trace)
    steps, in_metres = _frame_steps(trace, episodes), not settings.bands
    if trace.urdf:
        robot = Robot.load(trace.urdf, settings)
        replay, lacking = replay_data(trace, settings, robot, steps)
        joints = robot.description.joints
        slides = [joints[name].type == "prismatic" for name in trace.command_names]
        title = title or robot.description.name
    else:
        replay, slides, lacking = None, None, ["There is no 3D replay without a URDF: add --urdf."]
    owners = np.searchsorted([episode.first for episode in episodes], steps, side="right") - 1
    return {
        "title": title,
        "notes": [*notes, *lacking],
        "kinds": KINDS,
        "headlines": headlines(trace, episodes, in_metres),
        "interventions": interventions(trace, episodes),
        "plots": time_plots(trace, settings, episodes, slides),
        "replay": replay,
        "inMetres": in_metres,
        "frames": {
            "time": (trace.time[steps] - trace.time[0]).tolist(),
            "status": [trace.status[step] for step in steps],
            "limiting": [trace.limiting[step] for step in steps],
            "kind": [episodes[owner].kind for owner in owners],
            "clearance": [
                round(value, 6) if np.isfinite(value) else None
                for value in trace.clearance[steps].tolist()
            ],
        },
    }


def _frame_steps(trace: Trace, episodes: Sequence[Episode]) -> IndexArray:
    """Return evenly spaced steps, and those to which the page's figures and table lead."""
    even = np.linspace(0, len(trace.time) - 1, min(len(trace.time), _MOST_FRAMES)).round()
    least = [least_step(values) or 0 for values in (trace.clearance, trace.energy_barrier)]
    firsts = {(each.status, each.limiting): each.first for each in reversed(episodes)}
    return np.unique([*even, *least, *firsts.values()]).astype(np.int64)


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _hash(script: str) -> str:
    digest = hashlib.sha256(script.replace("\r\n", "\n").encode()).digest()  # as a browser reads it
    return f"'sha256-{base64.b64encode(digest).decode()}'"
