// Fills the page, and keeps the replay, the readout and the plots' cursor on the same frame.

const report = JSON.parse(document.getElementById("data").textContent);
const run = report.frames, duration = run.time.at(-1);
const byId = (id) => document.getElementById(id);
const player = { time: 0, playing: false, lastTick: 0, drawn: -1, dragging: false, scheduled: false };
const drawReplay = report.replay && createReplay(byId("replay"), report.replay, run, report.kinds);

function append(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function paint(element, kind) {
  element.style.setProperty("--kind", report.kinds[kind]?.[1] ?? "");
}

function fillText() {
  byId("title").textContent = report.title;
  if (report.title) document.title += `: ${report.title}`;
  for (const note of report.notes) append(byId("notes"), "li", note);
  for (const { label, value, remark, time, alarming } of report.headlines) {
    const card = append(byId("headlines"), time === null ? "div" : "button", "", "card");
    card.classList.toggle("alarming", alarming);
    append(card, "span", label);
    append(card, "b", value);
    append(card, "span", remark);
    if (time !== null) card.addEventListener("click", () => seek(time));
  }
  for (const { cells, time, kind } of report.interventions) {
    const row = append(document.querySelector("tbody"), "tr");
    for (const cell of cells) append(row, "td", cell);
    paint(row, kind);
    row.addEventListener("click", () => seek(time));
  }
  byId("no-interventions").hidden = report.interventions.length > 0;
  for (const [kind, [label]] of Object.entries(report.kinds)) {
    const entry = append(byId("legend"), "span");
    paint(append(entry, "i", "", "shade"), kind);
    entry.append(label);
  }
}

function seek(time) {
  player.time = Math.min(Math.max(time, 0), duration);
  schedule();
}

function setPlaying(playing) {
  Object.assign(player, { playing, lastTick: performance.now() });
  byId("play").textContent = playing ? "Pause" : "Play";
  schedule();
}

function schedule() {
  if (!player.scheduled) requestAnimationFrame(tick);
  player.scheduled = true;
}

function tick() {
  player.scheduled = false;
  if (player.playing) {
    const now = performance.now();
    seek(player.time + ((now - player.lastTick) / 1000) * byId("speed").value);
    player.lastTick = now;
    if (player.time === duration) setPlaying(false);
  }
  const frame = run.time.findLastIndex((time) => time <= player.time);
  showReadout(frame);
  placeCursor();
  // Drawing during a drag would put the camera back where the drag began.
  if (drawReplay && frame !== player.drawn && !player.dragging) {
    player.drawn = frame;
    drawReplay(frame);
  }
}

function showReadout(frame) {
  const clearance = run.clearance[frame];
  byId("position").value = player.time;
  byId("time").textContent = `${player.time.toFixed(2)} s`;
  byId("status").textContent = run.status[frame] || "no status";
  paint(byId("status"), run.kind[frame]);
  byId("limiting").textContent = run.limiting[frame];
  byId("clearance").textContent =
    clearance === null ? ""
    : report.inMetres ? `Clearance ${(1000 * clearance).toFixed(1)} mm`
    : `Barrier ${clearance.toPrecision(3)}`;
}

function placeCursor() {
  const { layout, clientWidth } = byId("plots"), [first, last] = layout.xaxis.range;
  const share = (player.time - first) / (last - first), { l: left, r: right } = layout.margin;
  byId("cursor").hidden = share < 0 || share > 1;
  byId("cursor").style.left = `${left + share * (clientWidth - left - right)}px`;
}

function connectControls() {
  byId("position").max = duration;
  byId("position").addEventListener("input", (event) => seek(Number(event.target.value)));
  byId("play").addEventListener("click", () => {
    if (player.time === duration) seek(0);
    setPlaying(!player.playing);
  });
  byId("plots").on("plotly_click", (event) => seek(event.points[0].x));
  byId("plots").on("plotly_afterplot", schedule);
  byId("replay").addEventListener("pointerdown", () => (player.dragging = true), true);
  for (const type of ["pointerup", "pointercancel"]) {
    window.addEventListener(type, () => {
      player.dragging = false;
      schedule();
    });
  }
}

fillText();
byId("replay").hidden = !drawReplay;
Plotly.newPlot("plots", report.plots.data, report.plots.layout, {
  displayModeBar: false, responsive: true, showTips: false, doubleClick: "reset",
}).then(() => {
  connectControls();
  seek(report.headlines[1].time ?? 0); // open at the least clearance
});
