// What is drawn over the field: shores, regions, sources and receptors, names and coordinates.

const INK = "#1c1c1c";
const LONGEST_NAME = 28;
const SMALLEST_REGION = 8; // pixels. A smaller one is also marked by a square
const ROOMY_REGION = 130; // pixels
const TICK_GAPS = [85, 70]; // the least, in pixels across and down

// Segments are listed as x1, x2 of the start and x1, x2 of the end, one after another.
function stroke(pen, segments, colour, width, { halo = false, dashes = [] } = {}) {
  pen.beginPath();
  for (let k = 0; k < segments.length; k += 4) {
    const isJoined = segments[k] === segments[k - 2] && segments[k + 1] === segments[k - 1];
    if (!isJoined) pen.moveTo(...view.pixelOf(segments[k], segments[k + 1]));
    pen.lineTo(...view.pixelOf(segments[k + 2], segments[k + 3]));
  }
  if (halo) Object.assign(pen, { strokeStyle: "#fffc", lineWidth: width + 1.6 }).stroke();
  pen.setLineDash(dashes);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke();
  pen.setLineDash([]);
}

function drawSymbol(pen, kind, [x, y]) {
  pen.beginPath();
  if (kind === "source") for (const [dx, dy] of [[0, -7], [6, 5], [-6, 5]]) pen.lineTo(x + dx, y + dy);
  else if (kind === "receptor") pen.arc(x, y, 4, 0, 2 * Math.PI);
  else pen.rect(x - 3, y - 3, 6, 6);
  pen.closePath();
  const [fillStyle, strokeStyle] = kind === "source" ? [INK, "white"] : ["white", INK];
  Object.assign(pen, { fillStyle, strokeStyle, lineWidth: 1.2 }).fill();
  pen.stroke();
}

// Write a text at the first of these sides of a pixel where it is on the map and hides nothing.
// A side is [across, down], each -1, 0 or 1. `taken` has boxes [left, top, right, bottom].
function writeBeside(pen, text, [x, y], sides, taken, gap = 8) {
  const [halfWidth, halfHeight] = [pen.measureText(text).width / 2 + 1, 7];
  for (const [across, down] of sides) {
    const middle = [x + across * (halfWidth + gap), y + down * (halfHeight + gap)];
    const box = [middle[0] - halfWidth, middle[1] - halfHeight, middle[0] + halfWidth, middle[1] + halfHeight];
    const overlaps = (other) => box[0] < other[2] && other[0] < box[2] && box[1] < other[3] && other[1] < box[3];
    if (box[0] < 0 || box[1] < 0 || box[2] > view.width || box[3] > view.height || taken.some(overlaps)) continue;
    taken.push(box);
    Object.assign(pen, { fillStyle: INK, strokeStyle: "#fffe", lineWidth: 3 }).strokeText(text, ...middle);
    pen.fillText(text, ...middle);
    return;
  }
}

function drawCoordinates(pen, taken) {
  const corners = [view.placeOf(0, 0), view.placeOf(view.width, view.height)];
  pen.font = "11px system-ui, sans-serif";
  for (const axis of [0, 1]) {
    const least = TICK_GAPS[axis] / Math.abs(view.scales[axis]);
    const step = data.geographic && least > 10 ? [15, 30, 60, 90].find((each) => each >= least) ?? 180 : roundStep(least);
    for (const value of multiplesBetween(step, corners[0][axis], corners[1][axis])) {
      if (data.geographic && axis && Math.abs(value) > 90) continue;
      const along = view.pixelOf(value, value)[axis];
      const pixel = axis ? [0, along] : [along, view.height];
      pen.fillStyle = INK;
      pen.fillRect(...(axis ? [0, along - 0.5, 5, 1] : [along - 0.5, view.height - 5, 1, 5]));
      writeBeside(pen, coordinateText(value, axis, step).replace("-", "−"), pixel, [axis ? [1, 0] : [0, -1]], taken, axis ? 9 : 6);
    }
  }
}

function marksOf({ tracer }) {
  return data.marks.filter((mark) => !tracer || mark.tracers.includes(tracer));
}

// Names come in the order of their importance, since one that finds no room is left out.
function drawPlaces(pen, layer, taken) {
  const regions = data.regions.map((region) => {
    const [low, high] = region.window;
    const sides = view.scales.map((scale, axis) => Math.abs(scale * (high[axis] - low[axis])));
    return { ...region, sides, kind: Math.max(...sides) < SMALLEST_REGION ? "region" : null };
  });
  const places = [...marksOf(layer), ...regions].map((place) => ({ ...place, pixel: view.pixelOf(...place.at) }));
  for (const { kind, pixel, sides } of places.toReversed()) {
    if (kind) drawSymbol(pen, kind, pixel);
    // No name covers a symbol or the middle of a small region, for whose name it would be taken.
    const reach = kind ? 5 : 3;
    if (kind || Math.max(...sides) <= ROOMY_REGION) taken.push([-reach, reach].flatMap((offset) => pixel.map((x) => x + offset)));
  }
  const around = [[0, -1], [0, 1], [1, 0], [-1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]];
  const named = new Set();
  for (const { kind, name, pixel, sides } of places.toSorted((a, b) => (b.name === layer.place) - (a.name === layer.place))) {
    if (named.has(`${name} ${pixel}`)) continue; // a region may be a source too
    named.add(`${name} ${pixel}`);
    pen.font = `${sides ? "" : "bold "}12px system-ui, sans-serif`;
    const text = name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name;
    // A name stands within its region only if that is large enough not to be hidden.
    const isWithin = !kind && Math.max(...sides) > ROOMY_REGION;
    const gap = kind || isWithin ? 6 : Math.max(0.43 * Math.min(...sides), 4);
    writeBeside(pen, text, pixel, isWithin ? [[0, 0], ...around] : around, taken, gap);
  }
}

// `taken` has the boxes that the page's own buttons and scale bar cover.
function drawOverlay(pen, { layer, frame, ground }, taken) {
  Object.assign(pen, { lineJoin: "round", textAlign: "center", textBaseline: "middle" });
  stroke(pen, ground.walls, "#6b6250", 1);
  stroke(pen, ground.openSides, "#009e73", 2.5);
  stroke(pen, data.coast, "#6b4f2a", 1);
  stroke(pen, data.dams, INK, 2.5);
  stroke(pen, data.section, INK, 1, { halo: true, dashes: [6, 4] });
  for (const { name, edge } of data.regions) stroke(pen, edge, INK, name === layer.place ? 2 : 0.9, { halo: true });
  pen.font = "bold 14px system-ui, sans-serif";
  for (const core of layer.cores ?? []) {
    stroke(pen, core.track, "#d55e00", 2);
    stroke(pen, core.outlines[frame], "black", 3);
    writeBeside(pen, core.name, view.pixelOf(...core.centres[frame]), [[0, 0]], taken);
  }
  drawPlaces(pen, layer, taken);
  drawCoordinates(pen, taken);
}
