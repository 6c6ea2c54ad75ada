// Draws the state that the receiver pushes. Text only ever goes in through textContent.

import { Chart, extent } from "./chart.js";
import { drawDelayProfile, drawDirections, sightColour } from "./paths.js";

const TICK_MS = 250;
const PATIENCE_S = 3; // five states come in a second
const SPEED_SPAN_S = 60;
const AXES = "xyz";
const CROSS = [[-6, 0], [6, 0], [0, 0], [0, 6], [0, -6], [0, 0]];

let state = null;
let track = [];
let heardAt = Date.now();
let connected = false;
let drawing = false;

const byId = (id) => document.getElementById(id);
const element = (tag, textContent, className = "") =>
  Object.assign(document.createElement(tag), { textContent, className });
const anchorName = ({ name, unused }, sight) => name + (unused ? (sight ? " (left out)" : " (not seen)") : "");
// One entry for each point, after a null wherever an outage breaks the line.
const broken = (points, pick) => points.flatMap((p) => (p.gap ? [null, pick(p)] : [pick(p)]));

function drawSite(id, across, up) {
  const chart = new Chart(id), [base, ...panels] = state.anchors, { last } = state;
  const flat = (vector) => [vector[across], vector[up]];
  const places = [...state.anchors, ...track, last?.truth].filter(Boolean).map((place) => place.position);
  const range = (axis) => extent(places.map((place) => place[axis]), 0.14, 1);
  chart.axes(range(across), range(up), `${AXES[across]}, m`, `${AXES[up]}, m`, true);
  state.anchors.forEach(({ position, unused }, sight) => {
    const path = [...(sight ? [base.position] : []), position, ...(last ? [last.position] : [])];
    if (!unused) chart.line(path.map(flat), sightColour(sight), { width: 1, dash: [3, 4] });
  });
  if (last) {
    const found = (point) => flat(point.position), truth = (point) => flat(point.truth.position);
    // Between sweeps the terminal may have gone anywhere, so they are not joined.
    if (state.sweep === null) chart.line(broken(track, found), "fix", { width: 4, alpha: 0.75 });
    else chart.dots(track.map(found), "fix", 3);
    if (last.truth) chart.line(track.map(truth), "truth", { width: 1 });
    if (last.ellipses) chart.ellipse(found(last), last.ellipses[AXES[across] + AXES[up]], "fix", { fill: 0.15 });
    chart.dots([found(last)], "fix", 5.5);
    if (last.truth) chart.marker(truth(last), CROSS, "truth", { width: 1 });
  }
  chart.marker(flat(base.position), [[-6, -5], [6, -5], [0, 7]], "base");
  panels.forEach(({ position, normal, unused }, panel) =>
    chart.marker(flat(position), panelShape(flat(normal)), sightColour(panel + 1), { fill: unused ? 0 : 1 }));
  for (const { position } of state.anchors) chart.keepClear(flat(position));
  state.anchors.forEach((anchor, sight) => {
    const above = anchor.position[up] >= (last ?? base).position[up]; // away from the track
    chart.label(anchorName(anchor, sight), flat(anchor.position), sightColour(sight), 0, above ? -19 : 19);
  });
}

// A square when seen face on, and otherwise a bar with a tick along its normal.
function panelShape([nx, ny]) {
  const length = Math.hypot(nx, ny);
  if (length < 0.3) return [[-5, -5], [5, -5], [5, 5], [-5, 5]];
  const bar = [[-10, -2], [10, -2], [10, 1], [0, 1], [0, 8], [0, 1], [-10, 1]];
  return bar.map(([a, b]) => [(a * ny + b * nx) / length, (b * ny - a * nx) / length]);
}

function drawCloseUp() {
  const chart = new Chart("close"), { last } = state;
  if (!last?.ellipses) return chart.empty("no fix yet");
  const [major, minor, angle] = last.ellipses.xy;
  // The scale moves in steps, so that the ellipse is seen to change and the axes stand still.
  const error = (point) => [0, 1].map((axis) => point.truth.position[axis] - point.position[axis]);
  const furthest = Math.max(major, 1e-5, ...(last.truth ? error(last).map(Math.abs) : []));
  const reach = 2 ** Math.ceil(Math.log2(1.1 * furthest));
  const [unit, scale] = reach < 1 ? ["cm", 100] : ["m", 1];
  const range = [-reach * scale, reach * scale];
  chart.axes(range, range, `x, ${unit}`, `y, ${unit}`, true);
  chart.ellipse([0, 0], [major * scale, minor * scale, angle], "fix", { fill: 0.15 });
  chart.dots([[0, 0]], "fix", 4);
  if (last.truth) {
    const miss = (point) => error(point).map((metres) => metres * scale);
    chart.dots(track.slice(-20, -1).map(miss), "truth", 2, { fill: 0.3, width: 0 });
    chart.label("truth", miss(last), "truth", 9, -9);
    chart.marker(miss(last), CROSS, "truth", { width: 1.5 });
  }
}

function drawSpeed() {
  const chart = new Chart("speed"), now = track.at(-1)?.time;
  // Time starts again when the transmitter does.
  const restart = track.findLastIndex((point, index) => point.time < track[index - 1]?.time);
  const points = track.slice(Math.max(restart, 0)).filter((p) => p.velocity && p.time > now - SPEED_SPAN_S);
  byId("now").textContent = points.length ? `${Math.hypot(...points.at(-1).velocity).toFixed(2)} m/s` : "";
  if (!points.length) return chart.empty("no velocity yet");
  const speed = (time, { velocity }) => [time, Math.hypot(...velocity)];
  const found = points.map((point) => speed(point.time, point));
  const truth = points.filter((point) => point.truth).map((point) => speed(point.time, point.truth));
  const [low, high] = extent([...found, ...truth].map(([, value]) => value), 0.15, 1);
  const start = points[0].time;
  chart.axes([start, Math.max(now, start + 5)], [Math.max(low, 0), high], "time, s", "m/s");
  chart.line(broken(points, (point) => speed(point.time, point)), "fix", { width: 2 });
  chart.line(truth, "truth", { width: 1 });
}

// A row of the health, which wraps after its commas, so that a name stays with its figure.
function listing(text) {
  const row = element("dd", "");
  row.append(...text.split(/(?<=,) /).flatMap((item) => [element("span", item), " "]));
  return row;
}

function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function lengthOf(seconds) {
  if (seconds < 100) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

// Runs on a timer too, since a receiver that is suspended or killed cannot say so.
function writeStatus() {
  if (!state) return;
  const silence = (Date.now() - heardAt) / 1000, { last, ended } = state;
  let { tone, headline, advice } = state;
  if (!ended && (!connected || silence > PATIENCE_S)) {
    [tone, headline] = ["silent", connected ? "receiver not responding" : "receiver stopped"];
    advice = `Nothing has come from the receiver for ${lengthOf(silence)}. All that is shown is from before.`;
  }
  const stale = state.spectra && (tone === "silent" || !state.spectra.current);
  document.body.className = [tone, ended && "ended", stale && "stale"].filter(Boolean).join(" ");
  write("headline", headline);
  write("advice", advice);
  byId("check").hidden = !advice;
  write("when", last ? `at ${last.time.toFixed(2)} s` : ended ? "none" : "none yet");
  if (!last) write("age", "");
  else if (ended) write("age", last.age > PATIENCE_S ? `${lengthOf(last.age)} before the end` : "");
  else write("age", `${lengthOf(last.age + silence)} ago`);
}

function writeFigures() {
  const { last } = state;
  write("name", state.name);
  byId("truth-key").hidden = !last?.truth;
  byId("points").textContent = `${track.length} point${track.length === 1 ? "" : "s"}`;
  byId("moving").hidden = state.sweep !== null;
  byId("stepped").hidden = state.sweep === null;
  byId("sweep").value = state.sweep ?? 0;
  byId("share").textContent = `${Math.round(100 * state.sweep)}%`;
  const several = state.spectra && state.anchors.length > 2;
  byId("whose").textContent = several ? `shaded for ${state.anchors[state.spectra.sight].name}` : "";
  byId("anchors").replaceChildren(...state.anchors.map((anchor, sight) => {
    const item = element("li", anchorName(anchor, sight), anchor.unused ? "unused" : "");
    item.style.setProperty("--mark", `var(--${sightColour(sight)})`);
    return item;
  }));
  byId("stages").replaceChildren(
    ...Object.entries(state.stages).map(([name, holds]) => element("li", name, holds ? "on" : "")));
  byId("rows").replaceChildren(
    ...Object.entries(state.rows).flatMap(([label, text]) => [element("dt", label), listing(text)]));
  byId("readout").replaceChildren(...[...AXES].map((name, axis) => {
    const cells = (value, std) => [value?.[axis].toFixed(3) ?? "-", std ? `±${std[axis].toFixed(3)}` : ""];
    const texts = [name, ...cells(last?.position, last?.positionStd), ...cells(last?.velocity, last?.velocityStd)];
    const row = element("tr", "");
    row.append(...texts.map((text) => element("td", text)));
    return row;
  }));
}

function draw() {
  if (!state) return;
  drawSite("above", 0, 1);
  drawSite("side", state.sideAxis, 2);
  drawCloseUp();
  if (state.sweep === null) drawSpeed();
  drawDelayProfile(new Chart("delay"), state);
  drawDirections(new Chart("direction"), state);
}

function take(next) {
  track = [...track, ...next.points].slice(-next.capacity);
  [state, heardAt, connected] = [next, Date.now(), true];
  writeStatus();
  if (drawing) return;
  // A page that is hidden or has fallen behind draws only the newest state.
  drawing = true;
  requestAnimationFrame(() => {
    drawing = false;
    writeFigures();
    draw();
  });
}

// It connects again by itself, to this run or to the next on its port, and gets the whole track.
const events = new EventSource("events");
events.onopen = () => (track = []);
events.onmessage = ({ data }) => take(JSON.parse(data));
events.onerror = () => {
  connected = false;
  if (state) writeStatus();
  else write("headline", "receiver stopped");
};
setInterval(writeStatus, TICK_MS);
addEventListener("resize", draw);
