// The map's data, unpacked on demand. exports/viewer describes it.

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("map-data").textContent);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

// The reverse of exports/viewer/packing.py. The rows follow each other in one array.
async function unpacked(text, rows = 1) {
  const deflated = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const numbers = new Int32Array(bytes.length / 4);
  const count = numbers.length;
  const width = count / rows;
  for (let k = 0, sum = 0; k < count; k++) {
    let step = 0;
    for (let plane = 0; plane < 4; plane++) step |= bytes[plane * count + k] << (8 * plane);
    sum = (k % width ? sum : 0) + ((step >>> 1) ^ -(step & 1));
    numbers[k] = sum + (k < width ? 0 : numbers[k - width]);
  }
  return numbers;
}

async function unpackedMesh(mesh) {
  const coordinate = async (text, axis) =>
    Float64Array.from(await unpacked(text), (steps) => data.bounds[0][axis] + steps * data.step);
  const [x1, x2] = await Promise.all([mesh.x1, mesh.x2].map(coordinate));
  const segments = async (text) => [...(await unpacked(text))].flatMap((k) => [x1[k], x2[k]]);
  return {
    x1,
    x2,
    hasLand: mesh.has_land,
    corners: await unpacked(mesh.corners, 3), // [corner, triangle]
    walls: await segments(mesh.walls),
    openSides: await segments(mesh.open_sides),
  };
}

function meshAt(index) {
  const mesh = data.meshes[index];
  return (mesh.unpacked ??= unpackedMesh(mesh));
}

// One field's mesh, and its values in the layer's unit. They are NaN on dry ground.
async function partOf(layer, field, height, frame) {
  const mesh = await meshAt(field.mesh);
  field.unpacked ??= [];
  field.unpacked[height] ??= unpacked(field.codes[height], layer.stills.length + layer.times.length);
  const codes = (await field.unpacked[height]).subarray(frame * mesh.x1.length, (frame + 1) * mesh.x1.length);
  const [low, high] = field.range;
  const values = Float64Array.from(codes, (code) => {
    const value = code ? low + ((code - 1) * (high - low)) / (data.levels - 1) : NaN;
    return (field.logarithmic ? 10 ** value : value) / layer.unit_size;
  });
  return { mesh, values, step: (high - low) / data.levels / layer.unit_size };
}

// All that is needed to draw a layer at one height and in one frame
async function sceneOf(layer, height, frame) {
  const fields = layer.parts.map((index) => data.fields[index]);
  const greatest = Math.max(...fields.map((field) => field.range[1])) || 1;
  return {
    layer,
    frame,
    ground: await meshAt(layer.ground),
    parts: await Promise.all(fields.map((field) => partOf(layer, field, height, frame))),
    limits: (layer.limits ?? [0, greatest]).map((limit) => limit / layer.unit_size),
    isLogarithmic: fields[0].logarithmic,
    hasDryGround: fields.some((field) => field.has_dry_ground),
  };
}
