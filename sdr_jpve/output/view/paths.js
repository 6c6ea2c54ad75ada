// The pictures of one measurement: its rays by delay, and by direction. A ray has the colour of
// its `sight`, which is 0 for the base station and then each panel in turn.

const DELAY_SPAN_DB = 60;
const DIRECTION_SPAN_DB = 20;
const OVER_FLOOR_DB = 3;
const OVER_SIDELOBES_DB = -30;
const ECHO = [[-3, -3], [3, 3], [0, 0], [-3, 3], [3, -3], [0, 0]];

export const sightColour = (sight) => (sight ? `panel${sight}` : "base");

export function drawDelayProfile(chart, { spectra, anchors, sweep }) {
  if (!spectra) return chart.empty(sweep === null ? "no frame yet" : "no sweep yet");
  const { excess, delayProfile, echoes } = spectra;
  const sights = spectra.sights.filter((ray) => ray.excess_m !== null && ray.level_db !== null);
  const rays = [...sights, ...echoes], peak = Math.max(0, ...rays.map((ray) => ray.level_db));
  const top = (ray) => [ray.excess_m, Math.max(ray.level_db - peak, 1.5 - DELAY_SPAN_DB)];
  const curve = excess.map((at, index) => [at, delayProfile[index]]);

  // Only as wide as what stands out, since a room's rays lie within a resolution cell or two.
  // The width moves in steps, so that the axis stands still.
  const floor = [...delayProfile].sort((a, b) => a - b)[delayProfile.length >> 2];
  const shown = curve.filter(([, db]) => db > Math.max(floor + OVER_FLOOR_DB, OVER_SIDELOBES_DB));
  const longest = Math.max(1, ...shown.map(([at]) => at), ...rays.map((ray) => 1.15 * ray.excess_m));
  const high = Math.SQRT2 ** Math.ceil(2 * Math.log2(longest));
  const low = Math.min(-high / 4, ...rays.map((ray) => ray.excess_m - high / 10));
  const first = sights[0]?.sight ? `${anchors[sights[0].sight].name}'s` : "direct";
  chart.axes([low, high], [-DELAY_SPAN_DB, 9], `length beyond the ${first} path, m`, "dB");
  chart.line([[excess[0], -200], ...curve, [excess.at(-1), -200]], "faint", { fill: 0.12, width: 0 });
  chart.line(curve, "faint", { width: 1 });

  for (const ray of sights) {
    const [at, db] = top(ray), colour = sightColour(ray.sight);
    if (ray.decay_db_per_m) {
      const start = db + ray.diffuse_db, end = at + DELAY_SPAN_DB / ray.decay_db_per_m;
      chart.line([[at, start], [end, start - DELAY_SPAN_DB]], colour, { dash: [5, 4] });
    }
    chart.line([[at, -200], [at, db]], colour, { width: 2 });
    chart.dots([[at, db]], colour, 4);
  }
  for (const ray of echoes) chart.marker(top(ray), ECHO, sightColour(ray.sight), {});
  // The weakest first, so that labels pile upward, in order and off the echoes.
  for (const ray of [...sights].sort((a, b) => a.level_db - b.level_db)) {
    const words = ray.sight ? `${anchors[ray.sight].name}, ${ray.excess_m.toFixed(1)} m` : "direct";
    chart.label(words, top(ray), sightColour(ray.sight), ray.sight ? 5 : -5, -10);
  }
}

export function drawDirections(chart, { spectra, anchors, sweep }) {
  if (!spectra) return chart.empty(sweep === null ? "no frame yet" : "no sweep yet");
  const { directionX, directionY, direction, sights, echoes } = spectra;
  chart.axes([-1.03, 1.03], [-1.03, 1.03], "cosine along the panel's x", "cosine along the panel's y", true);
  const opacity = direction.map((column) => column.map((db) => 0.8 * Math.max(1 + db / DIRECTION_SPAN_DB, 0) ** 2));
  chart.ellipse([0, 0], [1, 1, 0], "faint", { width: 1 });
  chart.pen.save();
  chart.pen.clip();
  chart.heatmap(directionX, directionY, opacity, sightColour(spectra.sight));
  chart.pen.restore();
  for (const { sight, direction: at } of echoes) {
    if (!at.includes(null)) chart.marker(at, ECHO, sightColour(sight), {});
  }
  for (const { sight, direction: [x, y] } of sights) {
    const colour = sight === spectra.sight ? "ink" : sightColour(sight);
    if (x !== null && y !== null) {
      chart.dots([[x, y]], colour, 6, { width: 2 });
      if (anchors.length > 2) chart.label(anchors[sight].name, [x, y], sightColour(sight), 0, -17);
    } else if (x !== null || y !== null) {
      chart.line([[x ?? -1, y ?? -1], [x ?? 1, y ?? 1]], colour); // only one cosine is known
    }
  }
}
