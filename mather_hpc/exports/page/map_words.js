// Numbers and places as text.

// With no more decimals than a step of this size can bear
function decimal(value, step) {
  const digits = clamp(Math.ceil(-Math.log10(step) - 1e-6), 0, 20);
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  return value.toLocaleString("en", options);
}

function significant(value, digits = 3) {
  const number = Number(value.toPrecision(digits));
  const isShort = !number || (Math.abs(number) >= 1e-3 && Math.abs(number) < 1e9);
  return isShort ? number.toLocaleString("en", { maximumSignificantDigits: digits }) : number.toExponential();
}

function angleText(degrees, axis, step) {
  const angle = axis ? degrees : degrees - 360 * Math.round(degrees / 360);
  const side = [0, 180].some((plain) => Math.abs(Math.abs(angle) - plain) < step / 2) ? "" : ["EW", "NS"][axis][angle < 0 ? 1 : 0];
  return `${decimal(Math.abs(angle), step)}°${side}`;
}

function coordinateText(value, axis, step) {
  return data.geographic ? angleText(value, axis, step) : `${decimal(value, step)} ${data.unit}`.trim();
}

function placeText(place) {
  const step = 1 / view.scale;
  const texts = data.geographic ? [] : place.map((x, axis) => `x${axis + 1} ${coordinateText(x, axis, step)}`);
  const degrees = degreesOf(place);
  const angleStep = data.geographic ? step : (step * (data.metres ?? 1)) / 111195;
  if (degrees) texts.push(...[1, 0].map((axis) => angleText(degrees[axis], axis, angleStep)));
  return texts.join(", ");
}

function lengthText(length) {
  if (!data.metres) return `${significant(length)} ${data.unit}`.trim();
  const [size, unit] = length >= 1000 ? [1000, "km"] : length >= 1 ? [1, "m"] : [0.001, "mm"];
  return `${significant(length / size)} ${unit}`;
}

function valueText({ layer, limits, isLogarithmic }, value, step) {
  if (isLogarithmic && value < limits[0]) return `below ${significant(limits[0], 2)} ${layer.unit}`.trim();
  // Three digits, unless the steps between codes bear fewer, or a narrow scale needs more
  const precision = Math.max(step, Math.min(Math.abs(value), limits[1] - limits[0]) / 1000);
  const last = 10 ** Math.ceil(Math.log10(precision));
  const rounded = isLogarithmic ? Number(value.toPrecision(3)) : Math.round(value / last) * last || 0;
  return `${significant(rounded, 8)} ${layer.unit}`.trim();
}
