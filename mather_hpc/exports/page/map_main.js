// The map's state, and the controls that change it.

const PAPER_WIDTH = 680; // pixels, so that names print at their size

const map = element("map");
const backstage = document.createElement("canvas");
let scene = null;
let pointer = null; // the place that is read
let chosenWindow = null; // the view fits this until the reader moves it
let isViewTheReaders = false; // if so, a new layer keeps it
let pendingScenes = 0;
let latestRequest = 0;
let isDrawingDue = false;

const chosenLayer = () => data.layers[element("layer").value];

function showReading() {
  element("pin").hidden = !pointer;
  if (!pointer || !scene) return;
  const [column, row] = view.pixelOf(...pointer);
  Object.assign(element("pin").style, { left: `${(100 * column) / view.width}%`, top: `${(100 * row) / view.height}%` });
  const { kind, value, step } = probe(scene, pointer);
  const member = scene.layer.inside && isInSet(scene.layer, value) ? ", in a set" : "";
  const plain = ["land, or outside the model", "outside the region", "dry ground"][kind];
  element("readout").textContent = `${placeText(pointer)}: ${plain ?? valueText(scene, value, step) + member}`;
}

function coveredBoxes() {
  const frame = map.getBoundingClientRect();
  const ratio = view.width / frame.width; // not 1 just before printing
  return [element("buttons"), element("scale-bar")].map((each) => {
    const { left, top, right, bottom } = each.getBoundingClientRect();
    return [left - frame.left, top - frame.top, right - frame.left, bottom - frame.top].map((pixel) => ratio * pixel);
  });
}

function draw() {
  isDrawingDue = false;
  if (!scene) return;
  const raster = rasterOfView(scene);
  const limits = element("fit-colours").checked ? limitsInView(raster, scene) : scene.limits;
  Object.assign(backstage, { width: raster.width, height: raster.height });
  backstage.getContext("2d").putImageData(imageOf(raster, scene, limits), 0, 0);
  const density = Math.max(devicePixelRatio, 2); // for paper
  Object.assign(map, { width: Math.round(view.width * density), height: Math.round(view.height * density) });
  const pen = map.getContext("2d");
  pen.scale(map.width / view.width, map.height / view.height);
  pen.drawImage(backstage, 0, 0, view.width, view.height);
  showScaleBar();
  drawOverlay(pen, scene, coveredBoxes());
  showColourBar(scene, limits);
  element("middle").textContent = placeText(view.middle);
  showReading();
  map.setAttribute("aria-busy", pendingScenes > 0);
}

function drawSoon() {
  map.setAttribute("aria-busy", true);
  if (!isDrawingDue) requestAnimationFrame(draw);
  isDrawingDue = true;
}

async function showFrame() {
  const [layer, when, height] = [chosenLayer(), element("when"), element("height")];
  element("time").value = Math.max(when.selectedIndex - layer.stills.length, 0);
  map.setAttribute("aria-busy", true);
  const request = ++latestRequest;
  pendingScenes++;
  const loaded = await sceneOf(layer, height.selectedIndex, when.selectedIndex);
  pendingScenes--;
  if (request === latestRequest) {
    scene = loaded;
    const name = layer.unit ? `${layer.name} (${layer.unit})` : layer.name;
    element("subject").textContent = [name, height.value, when.value].filter(Boolean).join("; ");
    element("meaning").textContent = layer.meaning;
    element("tide").hidden = loaded.frame < layer.stills.length;
    showKey(scene);
  }
  drawSoon();
}

function showWindow(corners) {
  chosenWindow = corners;
  view.fit(corners);
  drawSoon();
}

// The time stays the same from layer to layer, where both have it.
function showLayer() {
  const [layer, when] = [chosenLayer(), element("when")];
  const labels = [...layer.stills, ...layer.times];
  const kept = labels[when.selectedIndex] === when.value ? when.selectedIndex : labels.indexOf(when.value);
  when.replaceChildren(...labels.map((label) => new Option(label)));
  when.selectedIndex = Math.max(kept, 0);
  when.parentElement.hidden = labels.length < 2;
  element("time").parentElement.hidden = layer.times.length < 2;
  element("time").max = layer.times.length - 1;
  showFrame();
}

function showOwnWindow() {
  isViewTheReaders = false;
  element("place").value = "";
  showWindow(chosenLayer().window);
}

// A layer about one place gives way to its like for the chosen place.
function goToPlace() {
  const [kind, index] = element("place").value.split(" ");
  isViewTheReaders = true;
  if (!index) return showWindow(data[kind]);
  const { name, at, window: corners } = data[kind][index];
  const reach = Math.max(...[0, 1].map((axis) => data.site[1][axis] - data.site[0][axis])) / 12;
  showWindow(corners ?? [-reach, reach].map((offset) => at.map((x) => x + offset)));
  const { group, place } = chosenLayer();
  const alike = data.layers.findIndex((layer) => place && layer.group === group && layer.place === name);
  if (alike < 0) return;
  element("layer").value = alike;
  showLayer();
}

// The map is as tall as its first window needs, within what suits the screen.
function resize(width) {
  if (!width || width === view.width) return;
  const [low, high] = data.layers[0].window;
  const needed = (width * (high[1] - low[1])) / (high[0] - low[0]) / narrowing((low[1] + high[1]) / 2);
  view.scale *= width / view.width;
  Object.assign(view, { width, height: Math.round(clamp(needed, Math.max(300, 0.42 * width), Math.max(340, 0.65 * width))) });
  map.style.aspectRatio = `${view.width} / ${view.height}`;
  if (chosenWindow) view.fit(chosenWindow);
  drawSoon();
}

const fitFrame = () => resize(element("frame").clientWidth);

listenForGestures(
  map,
  () => {
    [chosenWindow, isViewTheReaders, element("place").value] = [null, true, ""];
    drawSoon();
  },
  (pixel) => {
    pointer = view.placeOf(...pixel);
    showReading();
  },
);
element("layer").addEventListener("change", () => {
  if (!isViewTheReaders || chosenLayer().is_local) showOwnWindow();
  showLayer();
});
element("time").addEventListener("input", () => {
  element("when").selectedIndex = chosenLayer().stills.length + Number(element("time").value);
  showFrame();
});
element("when").addEventListener("change", showFrame);
element("height").addEventListener("change", showFrame);
element("place").addEventListener("change", goToPlace);
element("fit-colours").addEventListener("change", drawSoon);
element("reset").addEventListener("click", showOwnWindow);
addEventListener("beforeprint", () => {
  resize(PAPER_WIDTH);
  draw();
});
addEventListener("afterprint", fitFrame);
new ResizeObserver(fitFrame).observe(element("viewer"));
fitFrame();
showOwnWindow();
showLayer();
