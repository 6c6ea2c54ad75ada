// Polls the receiver's state and draws it. Text only ever goes in through textContent.

import { Chart, extent } from "./chart.js";

const POLL_MS = 200;
const SPEED_SPAN_S = 60;
const DELAY_SPAN_DB = 60;
const DIRECTION_SPAN_DB = 20;
const AXES = "xyz";
const CROSS = [[-6, 0], [6, 0], [0, 0], [0, 6], [0, -6], [0, 0]];

let state = null;
let track = [];

const byId = (id) => document.getElementById(id);
const element = (tag, textContent, className = "") =>
  Object.assign(document.createElement(tag), { textContent, className });
// One entry for each point, after a null wherever an outage breaks the line.
const broken = (points, pick) => points.flatMap((p) => (p.gap ? [null, pick(p)] : [pick(p)]));

function drawSite(id, across, up) {
  const chart = new Chart(id), { base, panel, normal } = state.site, last = track.at(-1);
  const flat = (vector) => [vector[across], vector[up]];
  const places = [base, panel, ...track.map((point) => point.position)];
  const range = (axis) => extent(places.map((place) => place[axis]), 0.14, 1);
  chart.axes(range(across), range(up), `${AXES[across]}, m`, `${AXES[up]}, m`, true);
  chart.line([base, panel].map(flat), "panel", { width: 1, dash: [3, 4] });
  if (last) {
    chart.line([panel, last.position].map(flat), "panel", { width: 1, dash: [3, 4] });
    chart.line([base, last.position].map(flat), "base", { width: 1, dash: [3, 4] });
    chart.line(broken(track, (point) => flat(point.position)), "fix", { width: 4, alpha: 0.75 });
    if (last.truth) chart.line(track.map((point) => flat(point.truth.position)), "truth", { width: 1 });
    if (last.ellipses) chart.ellipse(flat(last.position), last.ellipses[across + up - 1], "fix", { fill: 0.15 });
    chart.dots([flat(last.position)], "fix", 5.5);
  }
  // The panel is a square when seen face on, and otherwise a bar with a tick along its normal.
  const [nx, ny] = flat(normal), length = Math.hypot(nx, ny);
  const bar = [[-10, -2], [10, -2], [10, 1], [0, 1], [0, 8], [0, 1], [-10, 1]];
  const corners = length < 0.3
    ? [[-5, -5], [5, -5], [5, 5], [-5, 5]]
    : bar.map(([a, b]) => [(a * ny + b * nx) / length, (b * ny - a * nx) / length]);
  const baseAbove = base[up] >= panel[up] ? 1 : -1;
  chart.label("panel", flat(panel), "panel", 0, length < 0.3 ? 18 * baseAbove : Math.sign(ny || 1) * 18);
  chart.label("base station", flat(base), "base", 0, -18 * baseAbove);
  chart.marker(flat(panel), corners, "panel");
  chart.marker(flat(base), [[-6, -5], [6, -5], [0, 7]], "base");
}

function drawCloseUp() {
  const chart = new Chart("close"), last = track.at(-1);
  if (!last?.ellipses) return chart.empty("no fix yet");
  const [major, minor, angle] = last.ellipses[0];
  // The scale moves in steps, so that the ellipse is seen to change and the axes stand still.
  const reach = 2 ** Math.ceil(Math.log2(Math.max(major, 1e-5) * 1.1));
  const [unit, scale] = reach < 1 ? ["cm", 100] : ["m", 1];
  const range = [-reach * scale, reach * scale];
  chart.axes(range, range, `x, ${unit}`, `y, ${unit}`, true);
  chart.ellipse([0, 0], [major * scale, minor * scale, angle], "fix", { fill: 0.15 });
  chart.dots([[0, 0]], "fix", 4);
  if (last.truth) {
    const miss = (point) => [0, 1].map((i) => (point.truth.position[i] - point.position[i]) * scale);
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

function drawDelayProfile() {
  const chart = new Chart("delay");
  if (!state.spectra) return chart.empty("no frame yet");
  const { excess, delayProfile, panelExcess, echoes = [] } = state.spectra;
  const marks = [["direct", 0, "base"], ["panel", panelExcess, "panel"], ...echoes.map((at) => ["", at, "echo"])]
    .filter(([, at]) => Number.isFinite(at));
  const curve = excess.map((at, index) => [at, delayProfile[index]]);
  const longest = Math.max(excess.at(-1), ...marks.map(([, at]) => 1.05 * at));
  chart.axes([excess[0], longest], [-DELAY_SPAN_DB, 11], "path length beyond the direct path, m", "dB");
  chart.line([[excess[0], -200], ...curve, [excess.at(-1), -200]], "faint", { fill: 0.15, width: 0 });
  chart.line(curve, "faint");
  for (const [name, at, colour] of marks) {
    chart.line([[at, -200], [at, 0]], colour, { dash: name ? [] : [3, 4] });
    chart.marker([at, 0], [[0, 1], [-3, 7], [3, 7]], colour);
    if (name) chart.label(at ? `${name}, ${at.toFixed(1)} m` : name, [at, 0], colour, at ? 0.1 : -0.1, -17);
  }
}

function drawDirection() {
  const chart = new Chart("direction");
  if (!state.spectra) return chart.empty("no frame yet");
  const { directionX, directionY, direction, found } = state.spectra;
  chart.axes([-1.03, 1.03], [-1.03, 1.03], "cosine along the panel's x", "along its y", true);
  const opacity = direction.map((column) => column.map((db) => Math.max(1 + db / DIRECTION_SPAN_DB, 0) ** 2));
  chart.ellipse([0, 0], [1, 1, 0], "faint", { width: 1 });
  chart.pen.save();
  chart.pen.clip();
  chart.heatmap(directionX, directionY, opacity, "panel");
  chart.pen.restore();
  if (found?.every(Number.isFinite)) chart.dots([found], "ink", 6, { width: 1.5 });
}

function writeFigures() {
  document.body.className = state.stages.fix ? "fixing" : "";
  for (const id of ["name", "headline", "advice"]) {
    if (byId(id).textContent !== state[id]) byId(id).textContent = state[id];
  }
  const last = track.at(-1);
  byId("when").textContent = last ? `at ${last.time.toFixed(2)} s` : "none yet";
  byId("check").hidden = !state.advice;
  byId("truth-key").hidden = !last?.truth;
  byId("points").textContent = `${track.length} points`;
  byId("stages").replaceChildren(
    ...Object.entries(state.stages).map(([name, holds]) => element("li", name, holds ? "on" : "")));
  byId("rows").replaceChildren(
    ...Object.entries(state.rows).flatMap(([label, text]) => [element("dt", label), element("dd", text)]));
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
  drawSpeed();
  drawDelayProfile();
  drawDirection();
}

async function poll() {
  const next = await fetch(`state?since=${state?.count ?? 0}`).then((reply) => reply.json()).catch(() => null);
  setTimeout(poll, next ? POLL_MS : 5 * POLL_MS);
  if (!next) {
    document.body.className = "stopped";
    byId("headline").textContent = "receiver stopped";
  } else if (state && next.started !== state.started) {
    [state, track] = [null, []];
  } else {
    state = next;
    track = [...track, ...state.points].slice(-state.capacity);
    writeFigures();
    draw();
  }
}

addEventListener("resize", draw);
poll();
