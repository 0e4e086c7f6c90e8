"""The Plotly figure of clearance, energy barrier and commands over time."""

import html
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.sim.trace import Trace
from cbf_safety_filter.tools.report.episodes import KINDS, Episode

MOST_POINTS = 6000
"""Of one curve. A longer one keeps the least and the greatest value of each short stretch."""

_INK, _GRID, _NOMINAL, _FILTERED, _BARRIER = "#1d2733", "#e6eaef", "#6f7a86", "#1565c0", "#0b7a63"
_UNITS = {"velocity": ("rad/s", "m/s"), "position": ("rad", "m"), "effort": ("N m", "N")}
_TALL, _SHORT, _HEADING = 130, 80, 46  # px
_MARGIN = {"l": 52, "r": 14, "t": 0, "b": 24}
_LEAST_COMMANDS = (-0.05, 0.05)  # always in view, so that rounding noise does not fill a plot


class _Curve(NamedTuple):
    name: str
    values: Array
    line: dict[str, Any]


class _Panel(NamedTuple):
    title: str
    height: int
    curves: list[_Curve]
    level: float | None = None  # drawn as a dashed line
    in_view: tuple[float, ...] = (0.0,)


def time_plots(
    trace: Trace, settings: Parameters, episodes: Sequence[Episode], slides: Sequence[bool] | None
) -> dict[str, Any]:
    """Return the figure's `data` and `layout`. `slides` marks the prismatic joints, if known."""
    time = trace.time - trace.time[0]
    panels = list(_panels(trace, settings, slides))
    height = top = sum(panel.height + _HEADING for panel in panels)
    data: list[dict[str, Any]] = []
    layout = _layout(height)
    for number, panel in enumerate(panels, 1):
        suffix = str(number) if number > 1 else ""
        top -= _HEADING
        domain = [(top - panel.height) / height, top / height]
        top -= panel.height
        layout[f"xaxis{suffix}"] = _time_axis(float(time[-1]), suffix)
        layout[f"yaxis{suffix}"] = _value_axis(panel, domain, suffix)
        layout["annotations"].append(_heading(panel.title, domain[1]))
        layout["shapes"] += _shading(episodes, f"y{suffix}", float(time[-1]))
        if panel.level is not None:
            layout["shapes"].append(_level(panel.level, f"y{suffix}"))
        data += [_scatter(time, curve, suffix) for curve in panel.curves]
    return {"data": data, "layout": layout}


def thin(time: Array, values: Array) -> tuple[Array, Array]:
    """Return about MOST_POINTS samples at most, with every peak and gap. Infinities become gaps."""
    values = np.where(np.isfinite(values), values, np.nan)
    if len(values) <= MOST_POINTS:
        return time, values
    width = -(-len(values) * 2 // MOST_POINTS)
    rows = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    gaps, starts = np.isnan(rows), np.arange(len(rows)) * width
    picks = [
        starts + np.where(gaps, np.inf, rows).argmin(axis=1),
        starts + np.where(gaps, -np.inf, rows).argmax(axis=1),
        (starts + gaps.argmax(axis=1))[gaps.any(axis=1)],
    ]
    kept = np.unique(np.concatenate([*picks, [0, len(values) - 1]]))
    return time[kept], values[kept]


def _panels(trace: Trace, settings: Parameters, slides: Sequence[bool] | None) -> Iterator[_Panel]:
    line = {"color": _BARRIER, "width": 2}
    if settings.bands:
        title, clearance, margin = "Least barrier value", trace.clearance, None
    else:
        title, clearance, margin = "Clearance, mm", trace.clearance * 1e3, None
        if "margin" in trace.parameters:
            margin = settings.margin * 1e3
            title += f" (dashed: the {margin:g} mm margin to obstacles)"
    yield _Panel(title, _TALL, [_Curve("clearance", clearance, line)], margin)
    energy = _Curve("energy barrier", trace.energy_barrier, line)
    yield _Panel("Energy barrier, J", _TALL, [energy])
    units = _UNITS[settings.command_interface]
    for j, name in enumerate(trace.command_names):
        curves = [
            _Curve(
                "nominal", trace.nominal[:, j], {"color": _NOMINAL, "width": 1.5, "dash": "dot"}
            ),
            _Curve("filtered", trace.command[:, j], {"color": _FILTERED, "width": 1.8}),
        ]
        unit = " or ".join(units) if slides is None else units[slides[j]]
        yield _Panel(
            f"{name}, {unit}",
            _SHORT if len(trace.command_names) > 2 else _TALL,
            curves,
            in_view=_LEAST_COMMANDS,
        )


def _layout(height: int) -> dict[str, Any]:
    return {
        "height": height + _MARGIN["t"] + _MARGIN["b"],
        "margin": _MARGIN | {"autoexpand": False},  # the page places its cursor by these
        "font": {"family": "system-ui, sans-serif", "size": 11, "color": _INK},
        "showlegend": False,
        "hovermode": "x",
        "annotations": [],
        "shapes": [],
    }


def _time_axis(duration: float, suffix: str) -> dict[str, Any]:
    return {
        "anchor": f"y{suffix}",
        "matches": "x" if suffix else None,
        "range": [0.0, duration or 1.0],
        "ticksuffix": " s",
        "tickfont": {"size": 10, "color": _NOMINAL},
        "hoverformat": ".3f",
        "gridcolor": _GRID,
        "zeroline": False,
    }


def _value_axis(panel: _Panel, domain: list[float], suffix: str) -> dict[str, Any]:
    return {
        "anchor": f"x{suffix}",
        "domain": domain,
        "fixedrange": True,
        "autorangeoptions": {"include": panel.in_view},
        "ticks": "outside",
        "ticklen": 3,
        "tickcolor": _GRID,
        "gridcolor": _GRID,
        "zerolinecolor": "#aab3bd",
    }


def _scatter(time: Array, curve: _Curve, suffix: str) -> dict[str, Any]:
    x, y = thin(time, curve.values)
    return {
        "type": "scatter",
        "mode": "lines",
        "name": curve.name,
        "x": x.round(4).tolist(),
        "y": [None if value != value else float(f"{value:.5g}") for value in y.tolist()],
        "xaxis": f"x{suffix}",
        "yaxis": f"y{suffix}",
        "line": curve.line,
    }


def _heading(text: str, top: float) -> dict[str, Any]:
    """Plotly reads tags and entities in any text, so a name must be escaped."""
    return {
        "text": html.escape(text, quote=False),
        "font": {"size": 12.5},
        "showarrow": False,
        **{"xref": "paper", "x": 0, "xanchor": "left"},
        **{"yref": "paper", "y": top, "yanchor": "bottom"},
    }


def _level(value: float, axis: str) -> dict[str, Any]:
    return {
        "type": "line",
        "line": {"color": _INK, "width": 1, "dash": "dash"},
        **{"xref": "paper", "x0": 0, "x1": 1},
        **{"yref": axis, "y0": value, "y1": value},
    }


def _shading(episodes: Sequence[Episode], axis: str, duration: float) -> Iterator[dict[str, Any]]:
    """Yield one shape for each kind. Its outline keeps even a single step visible."""
    for kind, (_, colour) in KINDS.items():
        spans: list[list[float]] = []
        for episode in (each for each in episodes if each.kind == kind):
            if spans and episode.start - spans[-1][1] <= duration / MOST_POINTS:
                spans[-1][1] = episode.end
            else:
                spans.append([episode.start, episode.end])
        if spans:
            yield {
                "type": "path",
                "name": kind,
                "path": "".join(f"M{a:.4f},0L{b:.4f},0L{b:.4f},1L{a:.4f},1Z" for a, b in spans),
                "xref": "x",
                "yref": f"{axis} domain",
                "layer": "below",
                "fillcolor": colour,
                "opacity": 0.24,
                "line": {"color": colour, "width": 1},
            }
