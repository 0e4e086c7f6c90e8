"use strict";
// The 3D replay. A map is the first three rows of a 4 x 4 matrix, row by row.

// In drawing order: Plotly does not sort translucent surfaces by depth.
const MESH_STYLES = {
  link: { color: "#9fb0c3" },
  limitedLink: { color: "#f0a30a" },
  held: { color: "#2f8f5b" },
  wall: { color: "#6c9a8b", opacity: 0.14, hoverinfo: "skip" },
  limitingWall: { color: "#d93a3a", opacity: 0.16, hoverinfo: "skip" },
  obstacle: { color: "#d9776b", opacity: 0.6 },
  limitingObstacle: { color: "#d93a3a", opacity: 0.7 },
};

function unpack(text, Type) {
  return new Type(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);
}

function compose(outer, inner) {
  return inner.map((_, index) => {
    const column = index % 4, row = index - column;
    const turned = [0, 1, 2].reduce((sum, k) => sum + outer[row + k] * inner[4 * k + column], 0);
    return column === 3 ? turned + outer[row + 3] : turned;
  });
}

/** Plotly reads tags and entities in any text. */
function plain(name) {
  return name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function meshTrace(name, style) {
  return {
    type: "mesh3d", name, x: [], y: [], z: [], i: [], j: [], k: [], text: [],
    hoverinfo: "text", flatshading: true,
    lighting: { ambient: 0.62, diffuse: 0.6, specular: 0.12, facenormalsepsilon: 0 },
    lightposition: { x: 1e4, y: 3e4, z: 1e5 },
    ...style,
  };
}

function addMesh(trace, { vertices, faces }, map, name) {
  const first = trace.x.length, text = plain(name);
  for (let v = 0; v < vertices.length; v += 3) {
    const x = vertices[v], y = vertices[v + 1], z = vertices[v + 2];
    trace.x.push(map[0] * x + map[1] * y + map[2] * z + map[3]);
    trace.y.push(map[4] * x + map[5] * y + map[6] * z + map[7]);
    trace.z.push(map[8] * x + map[9] * y + map[10] * z + map[11]);
    trace.text.push(text);
  }
  for (let f = 0; f < faces.length; f += 3) {
    trace.i.push(first + faces[f]);
    trace.j.push(first + faces[f + 1]);
    trace.k.push(first + faces[f + 2]);
  }
}

/** Points coloured by height, which makes their shape readable. */
function cloudTrace({ name, xyz }) {
  const values = unpack(xyz, Float32Array), count = values.length / 3;
  const [x, y, z] = [0, 1, 2].map((axis) => values.slice(axis * count, (axis + 1) * count));
  const marker = { size: 1.5, color: z, colorscale: [[0, "#b9c6d8"], [1, "#4a2a8a"]] };
  return { type: "scatter3d", mode: "markers", name: plain(name), x, y, z, marker, hoverinfo: "skip" };
}

function sceneLayout({ bounds, clouds }, { clientWidth, clientHeight }) {
  const distance = Math.max(1, (1.3 * clientHeight) / clientWidth); // the view's height is fixed
  const sizes = bounds.map(([low, high]) => high - low), diagonal = Math.hypot(...sizes);
  const scene = {
    aspectmode: "manual",
    aspectratio: {},
    camera: {
      // A cloud would hide the arm from the front.
      eye: { x: (clouds.length ? -1.15 : 1.15) * distance, y: -1.4 * distance, z: 0.6 * distance },
      center: { x: 0, y: 0, z: -0.14 },
    },
  };
  ["x", "y", "z"].forEach((axis, index) => {
    scene.aspectratio[axis] = (1.6 * sizes[index]) / diagonal;
    scene[`${axis}axis`] = {
      range: bounds[index], title: { text: `${axis}, m` }, showspikes: false, zeroline: false,
      gridcolor: "#dde2e8", color: "#5b6673", nticks: Math.ceil(2 + (6 * sizes[index]) / diagonal),
    };
  });
  const font = { family: "system-ui, sans-serif", size: 11 };
  return { scene, font, margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, uirevision: true };
}

/** Return a function that draws the frame of a given index into `element`. */
function createReplay(element, data, frames, kinds) {
  const meshes = data.meshes.map(({ vertices, faces }) => ({
    vertices: unpack(vertices, Float32Array),
    faces: unpack(faces, Uint32Array),
  }));
  const poses = unpack(data.poses, Float32Array);
  const clouds = data.clouds.map((cloud) => ({ ...cloud, trace: cloudTrace(cloud) }));
  const layout = sceneLayout(data, element);
  const [x, y, z] = data.path;
  const colours = frames.kind.map((kind) => (kind in kinds ? kinds[kind][1] : "#1565c0"));
  const path = {
    type: "scatter3d", mode: "lines", x, y, z, line: { color: colours, width: 4 }, hoverinfo: "skip",
  };

  return (frame) => {
    const time = frames.time[frame], limiting = frames.limiting[frame];
    const limits = (name) => limiting.startsWith(`${name} / `) || limiting.endsWith(` / ${name}`);
    const traces = {};
    const add = (style, item, map) => {
      traces[style] ??= meshTrace(style, MESH_STYLES[style]);
      addMesh(traces[style], meshes[item.mesh], map, item.name);
    };
    const isAbsent = ({ start, end }) => time < start || time >= (end ?? Infinity);
    for (const part of data.parts) {
      if (isAbsent(part)) continue;
      const start = 12 * (frame * data.joints + part.joint);
      const map = compose(poses.subarray(start, start + 12), part.placement);
      add(limits(part.name) ? "limitedLink" : part.held ? "held" : "link", part, map);
    }
    for (const obstacle of data.obstacles) {
      if (isAbsent(obstacle)) continue;
      const map = [...obstacle.placement];
      obstacle.velocity.forEach((speed, row) => (map[4 * row + 3] += speed * (time - obstacle.start)));
      const styles = obstacle.wall ? ["wall", "limitingWall"] : ["obstacle", "limitingObstacle"];
      add(styles[Number(limits(obstacle.name))], obstacle, map);
    }
    const latest = new Map(clouds.filter((c) => c.start <= time).map((c) => [c.name, c.trace]));
    const config = { displayModeBar: false, responsive: true };
    const ordered = Object.keys(MESH_STYLES).flatMap((style) => traces[style] ?? []);
    return Plotly.react(element, [path, ...latest.values(), ...ordered], layout, config);
  };
}
