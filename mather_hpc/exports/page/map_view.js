// Which part of the domain the map shows. Pixels are those of CSS, from the map's top left.

const DOMAIN_SIZE = Math.max(...[0, 1].map((axis) => data.bounds[1][axis] - data.bounds[0][axis]));
const NARROWEST = 1e-5 * DOMAIN_SIZE;
const X2_DOWN = data.y_down ? 1 : -1;

// Degrees of longitude are drawn true to scale at the latitude of the view's middle.
const narrowing = (x2) => (data.geographic ? Math.cos((clamp(x2, -80, 80) * Math.PI) / 180) : 1);

const view = {
  width: 1,
  height: 1,
  middle: [0, 0],
  scale: 1, // pixels for a unit of x2

  get scales() {
    return [this.scale * narrowing(this.middle[1]), X2_DOWN * this.scale];
  },

  pixelOf(x1, x2) {
    const [across, down] = this.scales;
    return [this.width / 2 + (x1 - this.middle[0]) * across, this.height / 2 + (x2 - this.middle[1]) * down];
  },

  placeOf(column, row) {
    const [across, down] = this.scales;
    return [this.middle[0] + (column - this.width / 2) / across, this.middle[1] + (row - this.height / 2) / down];
  },

  scaleThatFits([low, high]) {
    const width = (high[0] - low[0]) * narrowing((low[1] + high[1]) / 2);
    return Math.min(this.width / width, this.height / (high[1] - low[1]), this.width / NARROWEST);
  },

  fit([low, high]) {
    this.middle = [(low[0] + high[0]) / 2, (low[1] + high[1]) / 2];
    this.scale = 0.96 * this.scaleThatFits([low, high]); // so that the frame hides no shore
  },

  // Zoom by a factor, and move what was at one pixel to another.
  move(from, to, factor = 1) {
    const place = this.placeOf(...from);
    this.scale = clamp(factor * this.scale, 0.8 * this.scaleThatFits(data.bounds), this.width / NARROWEST);
    for (const axis of [1, 0]) { // the scale across depends on the latitude
      const offset = to[axis] - [this.width, this.height][axis] / 2;
      this.middle[axis] = clamp(place[axis] - offset / this.scales[axis], data.bounds[0][axis], data.bounds[1][axis]);
    }
  },
};

// The least of 1, 2, 5, 10, 20 and so on that is no smaller than the value
function roundStep(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 2, 5, 10].find((digit) => digit * decade >= value * (1 - 1e-9));
}

function multiplesBetween(step, ...ends) {
  const [first, last] = [Math.ceil(Math.min(...ends) / step - 1e-9), Math.floor(Math.max(...ends) / step + 1e-9)];
  return Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step);
}

// Longitude and latitude, or null if the flow has no place on the Earth
function degreesOf(place) {
  if (data.geographic || !data.degrees) return data.geographic ? place : null;
  const last = data.degrees.length - 1;
  const [low, high] = data.bounds;
  const [across, up] = place.map((x, axis) => (last * (x - low[axis])) / (high[axis] - low[axis]));
  const [i, j] = [across, up].map((index) => clamp(Math.floor(index), 0, last - 1));
  const between = (from, to, share) => from.map((angle, axis) => angle + share * (to[axis] - angle));
  const inRow = (row) => between(row[i], row[i + 1], across - i);
  return between(inRow(data.degrees[j]), inRow(data.degrees[j + 1]), up - j);
}
