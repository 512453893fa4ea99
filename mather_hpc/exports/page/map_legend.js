// The scale bar, the colour bar and the key.

const LONGEST_BAR = 130; // pixels
const LABEL_WIDTH = 75; // pixels, for each number of the colour bar
const MILLIONS_WIDTH = 100;

function showScaleBar() {
  const perPixel = (data.metres ?? 1) / view.scale;
  const length = roundStep((Math.min(LONGEST_BAR, view.width / 3) * perPixel) / 2.5);
  const spansLatitudes = data.geographic && view.height / view.scale > 5;
  const where = spansLatitudes ? ` at ${angleText(clamp(view.middle[1], -80, 80), 1, 1)}` : "";
  element("scale-bar").style.width = `${(100 * length) / perPixel / view.width}%`;
  element("scale-bar").firstElementChild.textContent = lengthText(length) + where;
}

function colourTicks([low, high], isLogarithmic, most) {
  if (!isLogarithmic || high < 10 * low) return multiplesBetween(roundStep((high - low) / most), low, high);
  const [first, last] = [Math.log10(low), Math.log10(high)];
  const digits = 2 * (last - first) < most ? [1, 3] : [1];
  const decades = multiplesBetween(Math.ceil((last - first) / most), first - 1, last);
  return decades.flatMap((decade) => digits.map((digit) => digit * 10 ** decade)).filter((tick) => low <= tick && tick <= high);
}

function showColourBar({ layer, isLogarithmic }, limits) {
  const bar = element("colours");
  bar.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(pixelsOf(layer.colours).buffer), 256), 0, 0);
  const share = shareOn(limits, isLogarithmic);
  const values = colourTicks(limits, isLogarithmic, Math.max(bar.clientWidth / (limits[1] < 1e6 ? LABEL_WIDTH : MILLIONS_WIDTH), 4));
  const hasPowers = values.some((value) => significant(value).includes("e"));
  const ticks = values.map((value) => {
    const textContent = hasPowers && value ? Number(value.toPrecision(8)).toExponential() : significant(value, 8);
    const tick = Object.assign(document.createElement("span"), { textContent });
    tick.style.left = `${100 * share(value)}%`;
    return tick;
  });
  element("ticks").replaceChildren(...ticks);
}

function showKey({ layer, ground, parts, limits, isLogarithmic, hasDryGround }) {
  const kinds = marksOf(layer).map((mark) => mark.kind);
  const entries = {
    source: kinds.includes("source"),
    receptor: kinds.includes("receptor"),
    region: data.regions.length,
    section: data.section.length,
    open: ground.openSides.length,
    faint: isLogarithmic,
    dry: hasDryGround,
    water: data.regions.length && parts[0].mesh !== ground && (layer.is_local || parts.length > 1),
    land: ground.hasLand,
  };
  for (const [name, isShown] of Object.entries(entries)) element(`key-${name}`).hidden = !isShown;
  element("key-faint").textContent = `below ${significant(limits[0], 2)}`;
}
