// A scene's triangles as pixels, and the value at one place.

const LAND = "#ddd6c4";
const WATER = "#eef3f6"; // where the layer has no value
const DRY = "#a39a84";
const FAINT = "#ffffff"; // below a logarithmic scale
const SET_EDGE = "#282828";
const MOST_PIXELS = 1.2e6;
const [IS_LAND, IS_WATER, IS_DRY, HAS_VALUE] = [0, 1, 2, 3];
const IS_ROUND = data.geographic && data.bounds[1][0] - data.bounds[0][0] === 360;
const SEAM = 1e-6; // in a triangle's own coordinates, so that no pixel falls between two

// The value at these weights of three corners. It is dry where the dry corners outweigh the wet.
function blended(a, b, c, ofA, ofB, ofC) {
  const value = a * ofA + b * ofB + c * ofC;
  if (!Number.isNaN(value)) return value;
  const wet = (Number.isNaN(a) ? 0 : ofA) + (Number.isNaN(b) ? 0 : ofB) + (Number.isNaN(c) ? 0 : ofC);
  return wet < 0.5 ? NaN : ((a || 0) * ofA + (b || 0) * ofB + (c || 0) * ofC) / wet;
}

// Paint a mesh into a raster, whose first pixel has its middle at `first`. Without values it is water.
function paint(raster, { x1, x2, corners }, values) {
  const { width, height, first, scales, kinds } = raster;
  const columns = x1.map((x) => (x - first[0]) * scales[0]);
  const rows = x2.map((x) => (x - first[1]) * scales[1]);
  const count = corners.length / 3;
  // Triangles reach beyond the seam of the globe, where the map ends.
  const [west, east] = data.bounds.map(([x]) => (x - first[0]) * scales[0]);
  const [leftmost, rightmost] = IS_ROUND ? [Math.max(west, 0), Math.min(east, width - 1)] : [0, width - 1];
  for (let triangle = 0; triangle < count; triangle++) {
    const a = corners[triangle], b = corners[count + triangle], c = corners[2 * count + triangle];
    const left = Math.ceil(Math.max(Math.min(columns[a], columns[b], columns[c]), leftmost));
    const right = Math.min(Math.max(columns[a], columns[b], columns[c]), rightmost);
    const top = Math.max(Math.ceil(Math.min(rows[a], rows[b], rows[c])), 0);
    const bottom = Math.min(Math.max(rows[a], rows[b], rows[c]), height - 1);
    const bx = columns[b] - columns[a], by = rows[b] - rows[a];
    const cx = columns[c] - columns[a], cy = rows[c] - rows[a];
    const inverse = 1 / (bx * cy - cx * by);
    for (let row = top; row <= bottom; row++) {
      for (let column = left; column <= right; column++) {
        const dx = column - columns[a], dy = row - rows[a];
        const ofB = (dx * cy - cx * dy) * inverse, ofC = (bx * dy - dx * by) * inverse;
        if (!(ofB >= -SEAM && ofC >= -SEAM && ofB + ofC <= 1 + SEAM)) continue;
        const k = row * width + column;
        if (values) raster.values[k] = blended(values[a], values[b], values[c], 1 - ofB - ofC, ofB, ofC);
        kinds[k] = !values ? IS_WATER : Number.isNaN(raster.values[k]) ? IS_DRY : HAS_VALUE;
      }
    }
  }
}

function groundRaster(scene, width, height, first, scales) {
  const [kinds, values] = [new Uint8Array(width * height), new Float64Array(width * height)];
  const raster = { width, height, first, scales, kinds, values };
  if (scene.parts[0].mesh !== scene.ground) paint(raster, scene.ground);
  return raster;
}

function rasterOfView(scene) {
  const density = Math.min(devicePixelRatio, Math.sqrt(MOST_PIXELS / view.width / view.height));
  const [width, height] = [view.width, view.height].map((side) => Math.ceil(side * density));
  const densities = [width / view.width, height / view.height];
  const first = view.placeOf(...densities.map((each) => 0.5 / each));
  const raster = groundRaster(scene, width, height, first, view.scales.map((scale, axis) => scale * densities[axis]));
  for (const { mesh, values } of scene.parts) paint(raster, mesh, values);
  return raster;
}

// What is at a place: its kind, its value, and the step between the codes of that
function probe(scene, place) {
  const raster = groundRaster(scene, 1, 1, place, view.scales);
  for (const { mesh, values, step } of scene.parts.toReversed()) {
    paint(raster, mesh, values);
    if (raster.kinds[0] >= IS_DRY) return { kind: raster.kinds[0], value: raster.values[0], step };
  }
  return { kind: raster.kinds[0] };
}

// The least and the greatest value in a raster, if they differ; else the scene's limits
function limitsInView({ kinds, values }, { limits, isLogarithmic }) {
  let [low, high] = [Infinity, -Infinity];
  for (let k = 0; k < kinds.length; k++) {
    if (kinds[k] !== HAS_VALUE) continue;
    low = Math.min(low, values[k]);
    high = Math.max(high, values[k]);
  }
  if (isLogarithmic) low = Math.max(low, limits[0]);
  return high - low > 1e-6 * Math.abs(high) ? [low, high] : limits;
}

// The function from a value to its place on the colour bar, from 0 to 1
function shareOn([low, high], isLogarithmic) {
  const factor = 1 / (isLogarithmic ? Math.log(high / low) : high - low);
  return isLogarithmic ? (value) => Math.log(value / low) * factor : (value) => (value - low) * factor;
}

function isInSet({ inside }, value) {
  return value > inside[1] || (inside[0] !== null && value < inside[0]);
}

// Colours such as "#ddd6c4ffffff", each as the one number that its pixel is
function pixelsOf(hex) {
  const bytes = hex.match(/\w{6}/g).flatMap((colour) => `${colour}ff`.match(/../g));
  return new Uint32Array(Uint8Array.from(bytes, (byte) => parseInt(byte, 16)).buffer);
}

function imageOf({ width, height, kinds, values }, { layer, ground, isLogarithmic, limits }, shownLimits) {
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const outside = ground.hasLand ? LAND : FAINT;
  const [colours, plain, [faint, edge]] = [layer.colours, outside + WATER + DRY, FAINT + SET_EDGE].map(pixelsOf);
  const [share, floor] = [shareOn(shownLimits, isLogarithmic), isLogarithmic ? limits[0] : -Infinity];
  const reach = Math.round(width / view.width);
  const differs = (k, other) => kinds[other] === HAS_VALUE && isInSet(layer, values[k]) !== isInSet(layer, values[other]);
  for (let k = 0; k < pixels.length; k++) {
    if (kinds[k] !== HAS_VALUE) pixels[k] = plain[kinds[k]];
    else if (values[k] < floor) pixels[k] = faint;
    else if (layer.inside && (((k % width) + reach < width && differs(k, k + reach)) || differs(k, k + reach * width))) pixels[k] = edge;
    else pixels[k] = colours[Math.round(255 * clamp(share(values[k]), 0, 1))];
  }
  return image;
}
