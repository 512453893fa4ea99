// Mouse, fingers, keys and buttons, as moves of the view and of the point that is read.

const KEY_STEP = 40; // pixels
const SCROLL_PAUSE = 600; // milliseconds, within which a turn of the wheel goes on scrolling the page

// `moved` is called after the view has changed, and `pointed` with the pixel to read.
function listenForGestures(map, moved, pointed) {
  const pressed = new Map(); // each finger's pixel
  const middle = () => [view.width / 2, view.height / 2];
  let lastScroll = -Infinity;

  function pixelOf(event) {
    const box = map.getBoundingClientRect();
    return [((event.clientX - box.left) * view.width) / box.width, ((event.clientY - box.top) * view.height) / box.height];
  }

  function grip() {
    const [one, other = one] = pressed.values();
    return { at: [(one[0] + other[0]) / 2, (one[1] + other[1]) / 2], spread: Math.hypot(one[0] - other[0], one[1] - other[1]) };
  }

  function move(from, to, factor) {
    view.move(from, to, factor);
    moved();
  }

  map.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    map.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, pixelOf(event));
    pointed(pixelOf(event));
  });
  map.addEventListener("pointermove", (event) => {
    if (!pressed.has(event.pointerId)) return pointed(pixelOf(event));
    const before = grip();
    pressed.set(event.pointerId, pixelOf(event));
    const after = grip();
    move(before.at, after.at, before.spread && after.spread ? after.spread / before.spread : 1);
  });
  map.addEventListener("lostpointercapture", (event) => pressed.delete(event.pointerId));
  map.addEventListener("dblclick", (event) => move(pixelOf(event), pixelOf(event), event.shiftKey ? 0.5 : 2));

  addEventListener("wheel", (event) => {
    if (event.target !== map || event.timeStamp - lastScroll < SCROLL_PAUSE) lastScroll = event.timeStamp;
  });
  map.addEventListener("wheel", (event) => {
    if (event.timeStamp - lastScroll < SCROLL_PAUSE) return;
    event.preventDefault();
    // A pinch on a touchpad comes as small turns with the control key.
    const turn = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
    move(pixelOf(event), pixelOf(event), 2 ** clamp(-turn / 250, -1, 1));
  }, { passive: false });

  map.addEventListener("keydown", (event) => {
    const way = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
    if (!(way || factor) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    move(middle(), middle().map((pixel, axis) => pixel + KEY_STEP * (way?.[axis] ?? 0)), factor);
    pointed(middle());
  });
  element("zoom-in").addEventListener("click", () => move(middle(), middle(), 2));
  element("zoom-out").addEventListener("click", () => move(middle(), middle(), 0.5));
}
