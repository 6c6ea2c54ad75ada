// A canvas with axes, drawn on in the data's own units. Colours are named by CSS variables.

const MARGIN = { left: 50, right: 8, top: 8, bottom: 36 };
const LABEL_HEIGHT = 13;
const MARKER_HALF_WIDTH = 6;
const LONGEST_LABEL = 28;

export function extent(values, padding, least) {
  const low = Math.min(...values), high = Math.max(...values);
  const half = Math.max((high - low) * (0.5 + padding), least / 2);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

function ticks([low, high], count) {
  const rough = (high - low) / Math.max(count, 2);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length }, (_, index) => Number(((first + index) * step).toPrecision(12)));
}

export class Chart {
  constructor(id) {
    const canvas = document.getElementById(id);
    this.style = getComputedStyle(canvas);
    [this.width, this.height] = [canvas.clientWidth, canvas.clientHeight];
    canvas.width = this.width * devicePixelRatio;
    canvas.height = this.height * devicePixelRatio;
    this.pen = canvas.getContext("2d");
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = `11px ${this.style.fontFamily}`;
    this.pen.lineJoin = this.pen.lineCap = "round";
    this.pen.textBaseline = "middle";
    this.taken = []; // the centre and half width of each label, and of what labels must not cover
  }

  colour(name) {
    return this.style.getPropertyValue(`--${name}`);
  }

  // Says why there is nothing to draw.
  empty(words) {
    this.text(words, [this.width / 2, this.height / 2], "faint");
  }

  // Draws the axes, and clips what follows to them. `equal` widens one range to match the other.
  axes(xRange, yRange, xLabel, yLabel, equal = false) {
    const { left, top } = MARGIN;
    const width = this.width - left - MARGIN.right, height = this.height - top - MARGIN.bottom;
    if (equal) {
      const unit = Math.max((xRange[1] - xRange[0]) / width, (yRange[1] - yRange[0]) / height);
      [xRange, yRange] = [extent(xRange, 0, unit * width), extent(yRange, 0, unit * height)];
    }
    this.scale = width / (xRange[1] - xRange[0]);
    this.pixel = ([x, y]) => [
      left + (x - xRange[0]) * this.scale,
      top + ((yRange[1] - y) / (yRange[1] - yRange[0])) * height,
    ];
    for (const x of ticks(xRange, width / 42)) {
      this.line(yRange.map((y) => [x, y]), "grid", { width: 1 });
      this.text(x, [this.pixel([x, 0])[0], top + height + 11], "faint");
    }
    for (const y of ticks(yRange, height / (equal ? 42 : 30))) {
      this.line(xRange.map((x) => [x, y]), "grid", { width: 1 });
      this.text(y, [left - 6, this.pixel([0, y])[1]], "faint", "right");
    }
    this.text(xLabel, [left + width / 2, this.height - 7], "faint");
    this.pen.save();
    this.pen.rotate(-Math.PI / 2);
    this.text(yLabel, [-top - height / 2, 6], "faint");
    this.pen.restore();
    this.pen.beginPath();
    this.pen.rect(left, top, width, height);
    this.pen.clip();
  }

  text(words, [x, y], colour, align = "center") {
    Object.assign(this.pen, { fillStyle: this.colour(colour), textAlign: align });
    this.pen.fillText(words, x, y);
  }

  // Keeps later labels off the marker at a point.
  keepClear(point) {
    this.taken.push([this.pixel(point), MARKER_HALF_WIDTH]);
  }

  // Text near a point, kept inside the axes, and clear of other labels and of the lines under it.
  label(text, point, colour, dx, dy) {
    const words = text.length > LONGEST_LABEL ? `${text.slice(0, 16)}…${text.slice(-11)}` : text;
    const [x, y] = this.pixel(point), half = this.pen.measureText(words).width / 2 + 2;
    const centre = x + dx + Math.sign(dx) * half;
    const across = Math.min(Math.max(centre, MARGIN.left + half), this.width - MARGIN.right - half);
    const isFree = (up) =>
      up > MARGIN.top + LABEL_HEIGHT / 2 && up < this.height - MARGIN.bottom - LABEL_HEIGHT / 2 &&
      this.taken.every(([[otherX, otherY], otherHalf]) =>
        Math.abs(across - otherX) >= half + otherHalf || Math.abs(up - otherY) >= LABEL_HEIGHT);
    // Further from the point while there is room, and then on its other side.
    const outward = (way) => Array.from({ length: this.height }, (_, step) => y + way * (dy + Math.sign(dy) * step));
    const at = [across, outward(1).find(isFree) ?? outward(-1).find(isFree) ?? y + dy];
    this.taken.push([at, half]);
    Object.assign(this.pen, { fillStyle: this.colour("card"), globalAlpha: 0.85 });
    this.pen.fillRect(at[0] - half, at[1] - LABEL_HEIGHT / 2, 2 * half, LABEL_HEIGHT);
    this.pen.globalAlpha = 1;
    this.text(words, at, colour);
  }

  // A null among the points lifts the pen.
  line(points, colour, options) {
    this.pen.beginPath();
    points.forEach((point, index) => {
      if (point && !points[index - 1]) this.pen.moveTo(...this.pixel(point));
      if (point) this.pen.lineTo(...this.pixel(point));
    });
    this.paint(colour, options);
  }

  dots(points, colour, radius, options = { fill: 1, width: 0 }) {
    this.pen.beginPath();
    for (const [x, y] of points.map(this.pixel)) {
      this.pen.moveTo(x + radius, y);
      this.pen.arc(x, y, radius, 0, 2 * Math.PI);
    }
    this.paint(colour, options);
  }

  // A polygon whose corners are given in pixels from a point, with y up.
  marker(point, corners, colour, options = { fill: 1 }) {
    const [x, y] = this.pixel(point);
    this.pen.beginPath();
    for (const [dx, dy] of corners) this.pen.lineTo(x + dx, y - dy);
    this.pen.closePath();
    this.paint(colour, options);
  }

  ellipse(centre, [major, minor, angle], colour, options) {
    this.pen.beginPath();
    this.pen.ellipse(...this.pixel(centre), major * this.scale, minor * this.scale, -angle, 0, 2 * Math.PI);
    this.paint(colour, options);
  }

  // `opacity[i][j]` of one colour in the cell centred on (xs[i], ys[j]), on an even grid.
  heatmap(xs, ys, opacity, colour) {
    const cells = new OffscreenCanvas(xs.length, ys.length), pen = cells.getContext("2d");
    pen.fillStyle = this.colour(colour);
    opacity.forEach((column, i) => column.forEach((alpha, j) => {
      pen.globalAlpha = alpha;
      pen.fillRect(i, ys.length - 1 - j, 1, 1);
    }));
    const [[x0, x1], [y0, y1]] = [xs, ys].map((v) => extent(v, 0.5 / Math.max(v.length - 1, 1), 0));
    const [left, top] = this.pixel([x0, y1]), [right, bottom] = this.pixel([x1, y0]);
    this.pen.drawImage(cells, left, top, right - left, bottom - top);
  }

  paint(colour, { width = 1.5, fill = 0, dash = [], alpha = 1 } = {}) {
    const { pen } = this;
    pen.fillStyle = pen.strokeStyle = this.colour(colour);
    pen.globalAlpha = fill;
    if (fill) pen.fill();
    pen.globalAlpha = alpha;
    pen.lineWidth = width;
    pen.setLineDash(dash);
    if (width) pen.stroke();
    pen.globalAlpha = 1;
  }
}
